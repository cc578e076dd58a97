"""The local-feature mixture's sweep, over chains and coefficients together.

The state holds, in float64 and standardised units, beside what `LevelPrior` describes:

    labels               (chain, t, n) int16, for t detail coefficients
    atoms, counts, sums  (chain, t, slot)
    heights              (chain, part, n) each curve's true scaling coefficients, never clustered
    squares              (chain, 2) the sums of the squared scaling and detail coefficients
    variance             (chain, 1)
    concentration        (chain,)
    imputed              (chain, q) the missing points
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.data import Data
from torchfclust.interface import Moves, Sampler, State
from torchfclust.kernels import PitmanYorLaw
from torchfclust.kernels.allocation.features import tile_elements
from torchfclust.kernels.allocation.slots import occupied_first, packed_places
from torchfclust.kernels.partition_priors.dirichlet import log_partition_prior
from torchfclust.models.local import scalar_atoms
from torchfclust.models.local.base_measure import LevelPrior
from torchfclust.models.local.coefficients import Coefficients, Transformed
from torchfclust.models.local.concentration import Concentration
from torchfclust.models.local.gaps import draw_gaps
from torchfclust.models.local.scalar_atoms import BaseMeasure, Groups
from torchfclust.models.local.scalar_split_merge import NeighborAnchors, Outcomes, split_merge
from torchfclust.models.scale_prior import ScalePrior

_SLOTS_FOR_EACH_PROPOSAL = 4
_FEWEST_SPARE_SLOTS = 6
_BY_SLOT = ("atoms", "counts", "sums")


class Totals(NamedTuple):
    """Sums over a chain's coefficients, each (chain,), that either engine makes for the trace."""

    log_partitions: Tensor  # the partitions' log prior, plus `BaseMeasure.log_evidence`
    squares: Tensor  # (chain, 2) as in the state
    distinct: Tensor  # the number of distinct values
    ties: Tensor  # the number of ordered pairs of curves with the same value


class LocalSampler(Sampler):
    """Its state's "labels" are (chain, coefficient, n): one partition for each coefficient.

    Attributes:
        levels: (coefficient,) on the CPU, from 0 for the coarsest.
        spans: (coefficient, 2) the approximate support of each wavelet, from 0 to m.
    """

    def __init__(
        self, data: Coefficients, prior: LevelPrior, concentration: Concentration, noise: ScalePrior
    ) -> None:
        self.data, self.prior, self.concentration, self.noise = data, prior, concentration, noise
        self.n, self.device, self.levels, self.spans = data.n, data.device, data.levels, data.spans

    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        data = self.data.complete(state)
        state = state | (self.tally(state, data) if recount else {})
        state |= self.prior.draw_finest_level(state, generator)
        update, moves = self.split_or_merge(state, data, generator) if split_merge else ({}, {})
        state |= update
        state |= self.draw_atoms(state, generator)
        weights = self.draw_weights(state, generator)
        state |= self.draw_labels(state, data, weights, generator)
        if len(self.data.gappy):
            update, gap_moves = draw_gaps(self.data, state, weights, generator)
            state, moves, data = state | update, moves | gap_moves, self.data.complete(update)
        state |= self.tally(state, data)
        state |= self.draw_scaling(state, data, generator)
        state |= self.draw_variance(state, data, generator)
        state |= self.prior.draw(state, generator)
        return state | self.concentration.draw(state, generator), moves

    def tally(self, state: State, data: Transformed) -> State:
        slots, chains = state["atoms"].shape[2], len(state["labels"])
        tiles = [
            Groups.of(data.details[:, rows], state["labels"][:, rows].long(), slots)[1:]
            for rows in self._tiles(chains)
        ]
        counts, sums = (torch.cat(parts, 1) for parts in zip(*tiles, strict=True))
        squares = torch.stack([part.square().sum((1, 2)) for part in data], 1)
        return {"counts": counts, "sums": sums, "squares": squares.expand(chains, -1)}

    def split_or_merge(
        self, state: State, data: Transformed, generator: Generator
    ) -> tuple[State, Moves]:
        """Split and merge, after which the atoms are out of date."""
        (chains, _, slots), noise = state["counts"].shape, state["variance"].sqrt()[..., None]
        proposals, tiles = 1 + slots // _SLOTS_FOR_EACH_PROPOSAL, []
        for rows, base, counts, sums in self._slot_tiles(state):
            groups, outcomes = split_merge(
                data.details[:, rows] / noise,
                Groups(state["labels"][:, rows].long(), counts, sums),
                base,
                state["concentration"][:, None, None],
                self._anchors.draw(rows, chains, proposals, generator),
                generator,
            )
            tiles.append((groups.labels.short(), groups.counts, groups.sums * noise, *outcomes))
        labels, counts, sums, *masks = (torch.cat(parts, 1) for parts in zip(*tiles, strict=True))
        split, merge, accepted = Outcomes(*(mask.flatten(1) for mask in masks))
        moves = {"split": (accepted & split, split), "merge": (accepted & merge, merge)}
        return {"labels": labels, "counts": counts, "sums": sums}, moves

    def draw_atoms(self, state: State, generator: Generator) -> State:
        noise = state["variance"].sqrt()[..., None]
        tiles = [
            base.draw(counts, sums, generator) for _, base, counts, sums in self._slot_tiles(state)
        ]
        return {"atoms": torch.cat(tiles, 1).mul_(noise)}

    def draw_weights(self, state: State, generator: Generator) -> Tensor:
        counts, concentration = state["counts"], state["concentration"][:, None, None]
        tiles = (counts[:, rows] for rows in self._tiles(len(counts)))
        return torch.cat([scalar_atoms.draw_weights(t, concentration, generator) for t in tiles], 1)

    def draw_labels(
        self, state: State, data: Transformed, weights: Tensor, generator: Generator
    ) -> State:
        noise, labels = state["variance"].sqrt()[..., None], torch.empty_like(state["labels"])
        for rows in self._tiles(len(labels)):
            values, atoms = data.details[:, rows] / noise, state["atoms"][:, rows] / noise
            labels[:, rows] = scalar_atoms.allocate(
                values, state["labels"][:, rows].long(), atoms, weights[:, rows], generator
            )
        return {"labels": labels}

    def draw_scaling(self, state: State, data: Transformed, generator: Generator) -> State:
        variance = state["variance"][..., None]
        kept = self.data.scaling_variance / (self.data.scaling_variance + variance)
        mean, spread = kept * data.scaling, (kept * variance).sqrt()
        return {"heights": mean + spread * random.normal(mean.shape, mean, generator)}

    def draw_variance(self, state: State, data: Transformed, generator: Generator) -> State:
        """The noise variance. It scales the slab too, so the nonzero atoms count as data."""
        atoms, (count, energy) = state["atoms"], self.prior.slab_terms(state)
        explained = (atoms * (2 * state["sums"] - state["counts"] * atoms)).sum((1, 2))
        residual = (state["squares"][:, 1] - explained).clamp(min=0)
        residual += (data.scaling - state["heights"]).square().sum((1, 2))
        squares = residual[:, None] + energy / state["slab_scale"]
        return {"variance": self.noise.draw(self.n * self.data.m + count, squares, generator)}

    def init(self, labels: Tensor, generator: Generator) -> State:
        """Every coefficient starts from the one partition."""
        chains, expected = len(labels), math.ceil(self.concentration.expected_clusters(self.n))
        slots = self.slots_for(max(int(labels.max()) + 1, expected))
        state = self.prior.typical(chains) | {
            "labels": labels.to(self.device, torch.int16)[:, None].repeat(1, len(self.levels), 1),
            "concentration": self.concentration.typical(chains),
            "imputed": self.data.stand_ins.expand(chains, -1),
        }
        state["atoms"] = state["slab_scale"].new_zeros(chains, len(self.levels), slots)
        state["variance"] = torch.ones_like(state["slab_scale"])
        data = self.data.complete(state)
        state |= self.tally(state, data)
        return state | self.draw_scaling(state, data, generator) | self.draw_atoms(state, generator)

    def adapt(self, state: State, generator: Generator, *, warming_up: bool) -> State:
        """Keep empty slots for every coefficient. After warm-up their number only grows, and it
        is at most n, so the adaptation stops and cannot bias the chain."""
        occupied = state["counts"] > 0
        slots, groups = occupied.shape[2], int(occupied.sum(2).max())
        wanted = self.slots_for(groups if groups < slots else 2 * groups)
        is_tight = 2 * (slots - groups) < wanted - groups
        if not (is_tight or (warming_up and wanted < slots)):
            return state
        order, sizes = occupied_first(occupied), (0, wanted - slots)
        packed = {name: pad(state[name].gather(2, order), sizes) for name in _BY_SLOT}
        labels = packed_places(occupied).short().gather(2, state["labels"].long())
        return state | packed | {"labels": labels}

    def slots_for(self, groups: int) -> int:
        return min(self.n, groups + max(_FEWEST_SPARE_SLOTS, groups // 4))

    def log_joint(self, state: State) -> Tensor:
        return self.trace(state)["log_posterior"]

    def trace(self, state: State) -> dict[str, Tensor]:
        log_partitions = [
            base.log_evidence(counts, sums).sum((1, 2))
            + log_partition_prior(counts, state["concentration"]).sum(1)
            for _, base, counts, sums in self._slot_tiles(state)
        ]
        counts, zeros = _nonzero_counts(state)
        ties = (counts.square().sum(2) + zeros.square() - self.n).sum(1)
        distinct = _distinct(counts, zeros).sum(1)
        totals = Totals(torch.stack(log_partitions).sum(0), state["squares"], distinct, ties)
        return self.trace_from(state, totals)

    def trace_from(self, state: State, totals: Totals) -> dict[str, Tensor]:
        variance, details = state["variance"][:, 0], len(self.levels)
        scaling, widened = self.data.m - details, variance + self.data.scaling_variance
        at_zero = _log_normal(totals.squares[:, 1], self.n * details, variance)
        at_zero += _log_normal(totals.squares[:, 0], self.n * scaling, widened)
        priors = self.prior.log_density(state) + self.noise.log_density(state["variance"])
        priors += self.concentration.log_density(state["concentration"])
        return {
            "log_posterior": at_zero + totals.log_partitions + priors,
            "n_clusters": totals.distinct / details,
            "similarity": totals.ties / (details * self.n * (self.n - 1)),
            "noise": variance.sqrt() * self.data.units.scale,
            "slab_scale": state["slab_scale"][:, 0],
            "concentration": state["concentration"],
        } | ({"finest_level": state["finest_level"]} if self.prior.learns_finest else {})

    def simulate_state(self, chains: int, generator: Generator) -> State:
        state, details = self.prior.simulate(chains, generator), len(self.levels)
        state["variance"] = self.noise.simulate(chains, generator)
        state["concentration"] = self.concentration.simulate(chains, generator)
        each = state["concentration"].repeat_interleave(details)
        labels = PitmanYorLaw(self.n, each).simulate(each, generator).view(chains, details, -1)
        nothing = torch.zeros_like(labels, dtype=torch.float64)
        state |= self.draw_atoms(state | {"counts": nothing, "sums": nothing}, generator)
        state |= {"labels": labels.short(), "counts": Groups.of(nothing, labels, self.n).counts}
        scaling = random.normal((chains, self.data.m - details, self.n), each, generator)
        state["heights"] = math.sqrt(self.data.scaling_variance) * scaling
        signal = self._standard_signal(state)[:, self.data.gappy]
        return state | {"imputed": self.data.draw_missing(signal, state["variance"], generator)}

    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        signal, noise = self.signal(state)
        return signal + noise[:, None, None] * random.normal(signal.shape, signal, generator)

    def observe(self, data: Tensor) -> Self:
        other = copy.copy(self)
        other.data, other._anchors = self.data.observe(data), self._anchors
        return other

    def tie_codes(self, state: State) -> Tensor:
        """(chain, coefficient, n) whole numbers, equal where two curves have the same value."""
        labels = state["labels"]
        return labels.masked_fill((state["atoms"] == 0).gather(2, labels.long()), -1)

    def averaged(self, state: State) -> State:
        """Means over the chains: "signal" (n, m) in the data's units, and the estimates."""
        counts, zeros = _nonzero_counts(state)
        details = [
            state["atoms"][:, rows].gather(2, state["labels"][:, rows].long()).mean(0)
            for rows in self._tiles(len(counts))
        ]
        signal = self.data.synthesize(Transformed(state["heights"].mean(0), torch.cat(details)))
        return {
            "signal": self.data.units.restore(signal),
            "distinct": _distinct(counts, zeros).mean(0),
            "inclusion": 1 - zeros.mean(0) / self.n,
        }

    def stored_state(self, state: State) -> State:
        """The part of a state that `tie_codes`, `signal` and `draw_missing` read."""
        return {name: state[name] for name in ("labels", "atoms", "heights", "variance", "imputed")}

    def signal(self, state: State) -> tuple[Tensor, Tensor]:
        """The curves (chain, n, m) without noise, and its standard deviation (chain,)."""
        units, noise = self.data.units, state["variance"][:, 0].sqrt()
        return units.restore(self._standard_signal(state)), noise * units.scale

    def draw_missing(self, states: list[State], new: Data | None, generator: Generator) -> Tensor:
        return self.data.units.restore(torch.cat([state["imputed"] for state in states]))

    def _standard_signal(self, state: State) -> Tensor:
        details = state["atoms"].gather(2, state["labels"].long())
        return self.data.synthesize(Transformed(state["heights"], details))

    @cached_property
    def _anchors(self) -> NeighborAnchors:
        return NeighborAnchors(self.data.interpolated_details(), self.device)

    def _tiles(self, chains: int) -> Iterator[slice]:
        height = max(1, tile_elements(self.device) // (chains * self.n))
        return (slice(start, start + height) for start in range(0, len(self.levels), height))

    def _slot_tiles(self, state: State) -> Iterator[tuple[slice, BaseMeasure, Tensor, Tensor]]:
        """Some coefficients at a time: their base measure, counts, and sums in units of noise."""
        base, noise = self.prior.base(state), state["variance"].sqrt()[..., None]
        for rows in self._tiles(len(noise)):
            own = BaseMeasure(*(part[:, rows] for part in base))
            yield rows, own, state["counts"][:, rows], state["sums"][:, rows] / noise


def _distinct(nonzero_counts: Tensor, zeros: Tensor) -> Tensor:
    """(chain, t) the number of distinct values, where all the groups at zero count as one."""
    return (nonzero_counts.count_nonzero(2) + (zeros > 0)).double()


def _nonzero_counts(state: State) -> tuple[Tensor, Tensor]:
    """The counts (chain, t, slot) with the groups at zero left out, and the size of those."""
    counts = state["counts"] * (state["atoms"] != 0)
    return counts, (state["counts"] - counts).sum(2)


def _log_normal(squares: Tensor, count: int, variance: Tensor) -> Tensor:
    return -(squares / variance + count * (2 * math.pi * variance).log()) / 2

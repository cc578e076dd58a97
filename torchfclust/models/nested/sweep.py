"""The nested mixture's sweep.

Beside the partition of the curves, the state holds, in float64 and standardised units:

    components          (chain, point) each point's atom within its cluster
    moments             (chain, slot, atom, feature) the sums of the points' features
    maps                (chain, slot, atom, d, 1 + d) the atoms; common ones have one slot
    atom_concentration  (chain,) β
    was_full            (chain,) whether the truncation level was reached since the last `adapt`
    center, covariance, mean_precision    θ₀, Σ₀ and κ₀
"""

import math
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor

from torchfclust import kernels, random
from torchfclust.data import Data
from torchfclust.data.observations import Observations
from torchfclust.errors import notify
from torchfclust.interface import Calibration, Moves, State
from torchfclust.kernels.allocation.slots import packed_places, pick, slot_counts
from torchfclust.kernels.linalg import solve_lower
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.mixture.sampler import MixtureSampler, counts_of, joined_moves
from torchfclust.models.nested.moves import allocation
from torchfclust.models.nested.moves.atoms import reorder_atoms, split_or_merge_atoms
from torchfclust.models.nested.moves.regroup import regroup
from torchfclust.models.nested.moves.usage import Usage
from torchfclust.models.nested.points.cells import Cells
from torchfclust.models.nested.points.chunks import Chunks
from torchfclust.models.nested.points.embedding import Embedding, embed
from torchfclust.models.nested.priors.atoms import natural, point_features, positions
from torchfclust.models.nested.priors.base_measure import BaseMeasure
from torchfclust.models.nested.priors.weights import AtomWeights, CommonWeights, simulate_atoms
from torchfclust.priors import Gamma

_SLOTS_FOR_EACH_PROPOSAL = 3
_MOST_PROPOSALS = 24
# Split-merge proposals among common atoms in a sweep. Own atoms get one in every cluster.
_COMMON_ATOM_PROPOSALS = 4
_MOST_START_ATOMS, _MOST_COMMON_START_ATOMS = 10, 30
# Empty places kept for new atoms. Common atoms are ordered, and a new one may land several places
# past the last that is in use, so they need more.
_SPARE_PLACES, _SPARE_COMMON_PLACES = 4, 10


class NestedSweep(MixtureSampler):
    fewest_atoms = 8

    def __init__(
        self,
        model: MixtureModel,
        curves: Data,
        calibration: Calibration,
        device: torch.device,
        dtype: torch.dtype,
        base: BaseMeasure,
        atom_concentration: float | Gamma,
        weights: type[AtomWeights],
    ) -> None:
        super().__init__(model, len(curves), device, dtype)
        self.curves, self.base, self._atom_concentration = curves, base, atom_concentration
        self._weights, self.is_common = weights, weights is CommonWeights
        self._spare = _SPARE_COMMON_PLACES if self.is_common else _SPARE_PLACES
        self.center, self.scale = calibration["center"], calibration["scale"]
        self._cells = Cells(calibration["cell_edges"], calibration["blur"])
        self.coarse, self._width = calibration["coarse"], int(calibration["chunk_width"])

    @cached_property
    def chunks(self) -> Chunks:
        return self.chunks_of(self.curves)

    def chunks_of(self, curves: Data, z: Tensor | None = None) -> Chunks:
        """`z` (chain, observation, d), in standardised units, stands in for the curves' own."""
        curve, own, predictors = self.observations_of(curves)
        features = point_features(own[None] if z is None else z, self._cells.blur(own), predictors)
        return Chunks(curve, features, len(curves), self._width, self.device, self.dtype)

    def observations_of(self, curves: Data) -> Observations:
        return Observations.of(curves).standardized(self.center, self.scale)

    def points(self) -> Tensor:
        return embed(self.curves, self.observations_of(self.curves))

    def features(self, state: State) -> kernels.Features:
        return kernels.Features(self.constant(1, self.n, 1))

    def weights(self, state: State) -> AtomWeights:
        return self._weights(state["atom_concentration"])

    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        state = state | (self.counted(state, {}) if recount else {})
        state |= self.draw_base_measure(state, generator)
        state |= self.draw_concentration(state, generator)
        state |= self.draw_atom_concentration(state, generator)
        state, atom_moves = self.draw_components_together(state, generator)
        state, moves = self.draw_partition(state, generator) if split_merge else (state, {})
        state |= self.draw_atoms(state, generator)
        state |= self.draw_labels_and_components(state, generator)
        return state | {"was_full": state["was_full"] | self._is_full(state)}, atom_moves | moves

    def draw_base_measure(self, state: State, generator: Generator) -> State:
        occupied = self._occupied(state).flatten(1)
        return self.base.draw(state, state["maps"].flatten(1, 2), occupied, generator)

    def draw_atom_concentration(self, state: State, generator: Generator) -> State:
        if not isinstance(prior := self._atom_concentration, Gamma):
            return {}
        drawn = self.weights(state).draw_concentration(points_of(state), prior, generator)
        return {"atom_concentration": drawn}

    def draw_components_together(self, state: State, generator: Generator) -> tuple[State, Moves]:
        """Split-merge among the atoms, after swaps of their order if they are common."""
        atoms, weights = self.base.atoms(state), self.weights(state)
        components, moments = state["components"], state["moments"]
        if isinstance(weights, CommonWeights):
            place = reorder_atoms(points_of(state), weights, generator)
            components = place.gather(1, components)
            moments = moments.take_along_dim(place.argsort(1)[:, None, :, None], 2)
        outcomes = []
        for _ in range(_COMMON_ATOM_PROPOSALS if self.is_common else 1):
            components, moments, moves = split_or_merge_atoms(
                self.chunks, state["labels"], components, moments, atoms, weights, generator
            )
            outcomes.append(moves)
        # An atom that a merge emptied must not keep the rounding errors of its sums.
        moments = moments * (moments[..., :1] > 0)
        return state | {"components": components, "moments": moments}, joined_moves(outcomes)

    def draw_partition(self, state: State, generator: Generator) -> tuple[State, Moves]:
        """Split-merge among the clusters of curves."""
        if self.n == 1:
            return state, {}
        (slots, places), weights = points_of(state).shape[1:], self.weights(state)
        if self.is_common:
            family = Usage(weights)
            features = family.features(self.chunks, state["components"], places)
            usage = state | {"statistics": features.statistics(state["labels"], slots)}
            evidence = family.propose_evidence(usage["statistics"], generator)
            update, _, moves = self.split_or_merge(usage, features, evidence, family, generator)
        else:
            proposals = min(1 + slots // _SLOTS_FOR_EACH_PROPOSAL, _MOST_PROPOSALS)
            priors = self.base.atoms(state), weights, self.partition_prior(state)
            update, moves = regroup(
                self.chunks, state, self._embedding, *priors, proposals, generator
            )
        return state | self.counted(state, update), moves

    def draw_atoms(self, state: State, generator: Generator) -> State:
        return {"maps": self.base.atoms(state).draw(self.pooled(state["moments"]), generator)}

    def draw_labels_and_components(self, state: State, generator: Generator) -> State:
        """A point at an atom that is closed for this sweep stays there, and so does its curve."""
        chunks, labels, components = self.chunks, state["labels"], state["components"]
        log_weights, is_open = self.weights(state).draw(points_of(state), generator)
        densities = natural(state["maps"], self.base.predictors)
        mixture = allocation.mixtures(densities, log_weights.masked_fill(~is_open, -math.inf))
        place = chunks.spread(labels) * is_open.shape[2] + components
        is_held = ~is_open.flatten(1).gather(1, place)
        if self.n > 1:
            prior = self.partition_prior(state)
            of_slots = kernels.draw_slot_weights(counts_of(state), prior, generator)
            drawn = allocation.draw_labels(chunks, mixture, labels, of_slots, generator)
            labels = labels.where(chunks.by_curve(is_held.to(self.dtype)) > 0, drawn)
        drawn = allocation.draw_components(chunks, mixture, labels, generator)
        components = components.where(is_held, drawn)
        return self.counted(state, {"labels": labels, "components": components})

    def counted(self, state: State, update: State, shape: tuple[int, int] | None = None) -> State:
        """New labels or components, with their sums over so many slots and atoms."""
        labels, components = ((state | update)[name] for name in ("labels", "components"))
        slots, places = shape or points_of(state).shape[1:]
        return {
            "labels": labels,
            "components": components,
            "statistics": slot_counts(labels, slots)[..., None],
            "moments": self.chunks.moments(labels, components, slots, places),
        }

    def pooled(self, moments: Tensor) -> Tensor:
        """(chain, slot or 1, atom, ...) the sums that each atom sees."""
        return moments.sum(1, keepdim=True) if self.is_common else moments

    def init(self, labels: Tensor, generator: Generator) -> State:
        chains, prior = len(labels), self._atom_concentration
        state = self.start_partition(labels, self.features({})) | self.base.typical(chains)
        beta = prior.shape / prior.rate if isinstance(prior, Gamma) else prior
        slots = counts_of(state).shape[1]
        components, atoms = self._nearest_seeds(state["labels"], slots, generator)
        state["atom_concentration"] = self.constant(beta, chains)
        state["was_full"] = self.constant(0, chains).bool()
        state |= self.counted(state, {"components": components}, (slots, self._places_for(atoms)))
        return state | self.draw_atoms(state, generator)

    def adapt(self, state: State, generator: Generator, *, warming_up: bool) -> State:
        """Keep some slots and atoms empty. After warm-up their numbers only grow."""
        occupied = self._occupied(state)
        places, used = occupied.shape[2], int(occupied.sum(2).max())
        if self.is_common:  # they keep their order, so all places up to the last one are needed
            used = int(occupied.any(0).any(0).nonzero().max()) + 1
        if state["was_full"].any():
            used, state = places, state | {"was_full": torch.zeros_like(state["was_full"])}
        resized = super().adapt(state, generator, warming_up=warming_up)
        if used == places < self._most_atoms and not warming_up:
            notify(
                "a cluster used every atom up to the truncation level, for at most a few sweeps; "
                "the level has been raised, and a longer warm-up would avoid this"
            )
        wanted = self._places_for(used)
        is_tight = places - used < max(3 * self._spare // 4, used // 8)
        if not (warming_up if wanted < places else is_tight):
            wanted = places
        if resized is state and wanted == places:
            return state
        components = state["components"]
        if not self.is_common:
            place = self.chunks.spread(state["labels"]) * places + components
            components = packed_places(occupied).flatten(1).gather(1, place)
        update = {"components": components * self.chunks.is_real}
        resized = resized | self.counted(resized, update, (counts_of(resized).shape[1], wanted))
        return resized | self.draw_atoms(resized, generator)

    def log_marginal(self, state: State) -> Tensor:
        counts, weights = points_of(state), self.weights(state)
        seating = weights.log_probability(counts) + weights.log_numberings(counts)
        points = self.base.atoms(state).log_marginal(self.pooled(state["moments"]))
        return points.sum((1, 2)) + seating.sum(1)

    def log_joint(self, state: State) -> Tensor:
        total = super().log_joint(state)
        if isinstance(prior := self._atom_concentration, Gamma):
            total += prior.log_density(state["atom_concentration"])
        return total + self.base.log_density(state)

    def trace(self, state: State) -> dict[str, Tensor]:
        return super().trace(state) | {
            "n_atoms": self._occupied(state).sum((1, 2)),
            "atom_concentration": state["atom_concentration"],
        }

    def simulate_state(self, chains: int, generator: Generator) -> State:
        state = self.simulate_partition(chains, 1, generator)
        state |= self.base.simulate(chains, generator)
        if isinstance(prior := self._atom_concentration, Gamma):
            beta = random.gamma(self.constant(prior.shape, chains), generator) / prior.rate
        else:
            beta = self.constant(prior, chains)
        slot_of = self.chunks.spread(state["labels"])
        components = simulate_atoms(slot_of, self.n, beta, generator) * self.chunks.is_real
        used = int(components.max()) + 1
        places = max(self.fewest_atoms, used + max(_SPARE_PLACES, used // 4))
        state |= {"atom_concentration": beta, "was_full": torch.zeros_like(beta).bool()}
        state |= self.counted(state, {"components": components}, (self.n, places))
        return state | self.draw_atoms(state | {"moments": 0 * state["moments"]}, generator)

    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        """(chain, observation, d) in standardised units. The blur is not simulated."""
        maps, slot_of = state["maps"], self.chunks.spread(state["labels"]) * (not self.is_common)
        place = (slot_of * maps.shape[2] + state["components"])[:, self.chunks.place]
        own = pick(maps.flatten(1, 2), place)
        noise = random.normal(own.shape[:-1], own, generator)
        return solve_lower(own[..., 1:], noise - own[..., 0])

    def observe(self, data: Tensor) -> Self:
        other = self.twin()
        other._embedding, other.chunks = self._embedding, self.chunks_of(self.curves, data)
        return other

    def prepare(self) -> None:
        if self.is_common:
            super().prepare()
        else:  # `regroup` draws its anchors from this, and never from the mixture's own
            _ = self._embedding

    @cached_property
    def _embedding(self) -> Embedding:
        return Embedding(self.points().to(self.device))

    @property
    def _most_atoms(self) -> float:
        return math.inf if self.is_common else self.chunks.observations

    def _places_for(self, atoms: int) -> int:
        """The truncation level, when so many atoms are in use."""
        wanted = max(self.fewest_atoms, atoms + max(self._spare, atoms // 4))
        return int(min(wanted, self._most_atoms))

    def _occupied(self, state: State) -> Tensor:
        """(chain, slot or 1, atom) whether each atom has points."""
        return self.pooled(points_of(state)) > 0

    def _is_full(self, state: State) -> Tensor:
        """(chain,) whether the atoms in use have reached the truncation level."""
        occupied = self._occupied(state)
        return (occupied[..., -1] if self.is_common else occupied.all(2)).any(1)

    def _nearest_seeds(
        self, labels: Tensor, slots: int, generator: Generator
    ) -> tuple[Tensor, int]:
        """Components that assign each point to the nearest of some seeds, and the seeds' number."""
        pool_of, pools = (0 * labels, 1) if self.is_common else (labels, slots)
        most = _MOST_COMMON_START_ATOMS if self.is_common else _MOST_START_ATOMS
        count = max(1, min(math.isqrt(self.chunks.observations) // 2, most))
        seeds = self.chunks.take(self.chunks.draw_points(pool_of, pools, count, generator))
        z, width = positions(seeds, len(self.center)), seeds.shape[-1]
        nearness = torch.cat([-z.square().sum(-1, keepdim=True) / 2, z], -1)
        nearness = torch.nn.functional.pad(nearness, (0, width - nearness.shape[-1]))
        cells = [tile.argmax(2) for tile in self.chunks.scores(nearness, pool_of)]
        return torch.cat(cells, 1).flatten(1), count


def points_of(state: State) -> Tensor:
    """The number of points at each atom of each slot, (chain, slot, atom)."""
    return state["moments"][..., 0]

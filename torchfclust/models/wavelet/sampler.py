"""The wavelet mixture's sweep.

Beside the partition, the state holds, in standardised units:

    means               (chain, slot, m)
    variance            (chain, slot, 1), (chain, 1, 1) if shared, or (chain, slot, m)
    included            (chain, m)
    slab_scale          (chain, level)
    inclusion_log_odds  (chain, level)
    imputed             (chain, q) the missing points
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import embedding_bag, pad

from torchfclust import kernels, random
from torchfclust.bases import Basis
from torchfclust.data import Data, as_curves
from torchfclust.data.standardize import Units, fill_gaps
from torchfclust.data.tiles import count_gaps, map_tiles, tile_height
from torchfclust.interface import Calibration, Moves, State, is_too_sharp
from torchfclust.kernels.allocation.shard import PartialShard
from torchfclust.kernels.allocation.slots import indicator, pick
from torchfclust.kernels.families.nig import KnownNoise, SpikeSlabFamily
from torchfclust.models.mixture.sampler import (
    MixtureSampler,
    counts_of,
    mean_over_chains,
    tempered,
    tempered_statistics,
)
from torchfclust.models.wavelet import center
from torchfclust.models.wavelet.bridge import WaveletBridge
from torchfclust.models.wavelet.dither import width_in
from torchfclust.models.wavelet.observations import Observations
from torchfclust.models.wavelet.predictive import NewCurves, Predictive
from torchfclust.models.wavelet.priors.levels import LevelPriors
from torchfclust.models.wavelet.settings import FAMILIES, WaveletSettings

_MOST_RESIDUALS = 2**26


class WaveletSampler(MixtureSampler):
    def __init__(
        self,
        model: WaveletSettings,
        values: Tensor,
        basis: Basis,
        calibration: Calibration,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        super().__init__(model, values.shape[-2], device, dtype)
        self.model, self.basis = model, basis
        self.values, self.missing = values, values.isnan()
        self.can_temper = not self.missing.any()
        self.units = Units(calibration["center"], calibration["scale"])
        self.levels = kernels.Levels(basis.levels, device)
        self.level_priors = LevelPriors(self.levels, model.inclusion, calibration)
        self._scale, self._dither = float(self.units.scale), width_in(calibration)
        shape, rate = calibration["noise_shape"], calibration["noise_rate"].to(device)
        # Data sets that share a batch have a shape for each chain.
        self._noise_prior = shape.to(device) if shape.ndim else float(shape), rate
        is_known = isinstance(model.noise_prior, float)
        self._sum_dtype = torch.float64 if is_too_sharp(calibration, self.n) else dtype
        self._family_type = KnownNoise if is_known else FAMILIES[model.noise]

    @cached_property
    def data(self) -> Any:
        return self._observations(self.values)

    def points(self) -> Tensor:
        return self.data.points()

    def features(self, state: State) -> kernels.Features:
        return self.data.features(state["imputed"]).summed(self.shard, self._sum_dtype)

    def hold_only(self, shard: PartialShard) -> None:
        self.shard = shard
        self.values, self.missing = self.values[shard.rows], self.missing[shard.rows]

    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        update = self.draw_labels_and_missing_points(state, generator)
        features = self.features(update)
        state = state | update | self.tally(state, update["labels"], features, recount)
        state |= self.level_priors.draw_slab_scale(state, counts_of(state), generator)
        return self.draw_clusters(state, features, generator, split_merge)

    def draw_clusters(
        self, state: State, features: kernels.Features, generator: Generator, split_merge: bool
    ) -> tuple[State, Moves]:
        """The second half of a sweep, which has the means integrated out until its end."""
        if split_merge:
            update, moves = self.draw_partition_and_included(state, features, generator)
        else:
            update, moves = self.draw_included(state, generator), {}
        state = state | update
        state |= self.level_priors.draw_inclusion(state, generator)
        state |= self.draw_concentration(state, generator)
        state |= self.draw_atoms(state, generator)
        return state, moves

    def draw_labels_and_missing_points(self, state: State, generator: Generator) -> State:
        prior = self.partition_prior(state)
        log_weights = kernels.draw_slot_weights(counts_of(state), prior, generator)
        atoms, own = (state["means"], state["variance"]), random.for_curves(generator)
        if "power" in state:
            natural = tempered(state, self._family_type.natural(*atoms))
            features = self.features(state)
            labels = kernels.allocate(features, state["labels"], log_weights, natural, own)
            return {"labels": labels, "imputed": state["imputed"]}
        labels, imputed = self.data.allocate(state["labels"], log_weights, *atoms, own)
        return {"labels": labels, "imputed": imputed}

    def draw_partition_and_included(
        self, state: State, features: kernels.Features, generator: Generator
    ) -> tuple[State, Moves]:
        """Split-merge with the means and the indicators integrated out, then the indicators."""
        family = self.family(state)
        evidence = family.evidence(tempered_statistics(state), state["variance"])
        partition, total, moves = self.split_or_merge(state, features, evidence, family, generator)
        return partition | {"included": family.prior.draw_included(total[:, 1:], generator)}, moves

    def draw_included(self, state: State, generator: Generator) -> State:
        family = self.family(state)
        factors = family.log_bayes_factors(tempered_statistics(state), state["variance"])
        return {"included": family.prior.draw_included(factors, generator)}

    def draw_atoms(self, state: State, generator: Generator) -> State:
        family, included = self.family(state), state["included"]
        statistics = tempered_statistics(state)
        variance = family.draw_variance(family.variance_posterior(statistics, included), generator)
        sums = statistics[..., : self.basis.length].to(self.dtype)
        means = family.prior.draw_means(sums, statistics[..., -1], variance, included, generator)
        return {"means": means, "variance": variance}

    def family(self, state: State) -> SpikeSlabFamily:
        prior = kernels.SpikeSlab(self.levels, state["slab_scale"], state["inclusion_log_odds"])
        power = state["power"][:, None, None] if "power" in state else 1.0
        if issubclass(self._family_type, kernels.SharedNoise):
            return self._family_type(prior, *self._noise_prior, state["variance"], power=power)
        return self._family_type(prior, *self._noise_prior, power=power)

    def init(self, labels: Tensor, generator: Generator) -> State:
        state = self.typical_state(len(labels))
        state |= self.start_partition(labels, self.features(state))
        return state | self.draw_atoms(state, generator)

    def typical_state(self, chains: int) -> State:
        """Starting values for all of the state but the partition and the means."""
        noise_shape, noise_rate = self._noise_prior
        return self.level_priors.typical(chains) | {
            "included": self.constant(1, chains, self.basis.length).bool(),
            "variance": (noise_rate.mean(-1, keepdim=True) / noise_shape).expand(chains, 1, 1),
            "imputed": self.data.stand_ins(chains),
        }

    def log_marginal(self, state: State) -> Tensor:
        family, included = self.family(state), state["included"]
        statistics = tempered_statistics(state)
        update = family.variance_posterior(statistics, included)
        return family.log_marginal_given(statistics[..., -1], included, update)

    def log_joint(self, state: State) -> Tensor:
        total = self.log_marginal(state) + self.family(state).prior.log_prior(state["included"])
        return total + self.log_partition_prior(state) + self.level_priors.log_density(state)

    def trace(self, state: State) -> dict[str, Tensor]:
        variance = (counts_of(state) * state["variance"].mean(-1)).sum(1) / self.n
        return super().trace(state) | {
            "noise": variance.sqrt() * self._scale,
            "n_included": state["included"].sum(1),
        }

    def simulate_state(self, chains: int, generator: Generator) -> State:
        width = self._family_type.features(torch.zeros(self.basis.length)).numel()
        partition = self.simulate_partition(chains, width, generator)
        state = self.typical_state(chains) | self.simulate_hyperparameters(chains, generator)
        no_data = {"statistics": torch.zeros_like(partition["statistics"])}
        return state | partition | self.draw_atoms(state | no_data, generator)

    def simulate_hyperparameters(self, chains: int, generator: Generator) -> State:
        return self.level_priors.simulate(chains, generator)

    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        return self.draw_curves(state, state["labels"], generator, slice(None))[1]

    def observe(self, data: Tensor) -> Self:
        other = self.twin()
        other.values = data.cpu().masked_fill(self.missing, torch.nan)
        other.data = self._observations(other.values)
        return other

    def atoms_of(self, state: State, slots: Tensor, rows: slice | None) -> tuple[Tensor, Tensor]:
        """The mean and variance of the coefficients of curves in slots (chain, i).

        They are the fitted curves in `rows`, or else new curves. That matters only with offsets.
        """
        variance = state["variance"].expand(-1, state["means"].shape[1], -1)
        return pick(state["means"], slots), pick(variance, slots)

    def draw_cluster_curves(
        self, state: State, slots: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        return self.draw_curves(self.with_center_drawn(state, generator), slots, generator)

    def with_center_drawn(self, state: State, generator: Generator) -> State:
        """The state with means and variances that allow for the estimated centre (`center.py`)."""
        if not self.model.standardize:
            return state
        state = self._with_unbiased_noise(state)
        prior, variance = self.family(state).prior, state["variance"]
        means = center.draw_means(prior, state["statistics"], variance, generator)
        means = means * self._stretch(state)
        if state["imputed"].shape[1]:
            observed = self._observed(state | {"means": means}, generator)
            curves = center.redraw_center(means, variance, observed, self.basis, generator)
            extra = center.unobserved_variance(observed, variance, self.units.center / self._scale)
            curves += extra.sqrt() * random.normal(curves.shape, curves, generator)
            means = self.basis.analyze(curves)
        return state | {"means": means.to(self.dtype)}

    def draw_curves(
        self, state: State, slots: Tensor, generator: Generator, rows: slice | None = None
    ) -> tuple[Tensor, Tensor]:
        """A mean curve and a noisy one, given the state's own atoms."""
        means, variance = self.atoms_of(state, slots, rows)
        coefficients = means + variance.sqrt() * random.normal(means.shape, means, generator)
        return self._as_curves(means), self._as_curves(coefficients)

    def denoised(self, states: list[State]) -> Tensor:
        means = torch.cat([state["means"].flatten(0, 1) for state in states]).double()
        labels = torch.cat([state["labels"] for state in states])
        slots = torch.tensor([s["means"].shape[1] for s in states for _ in s["means"]])
        first_rows = slots.cumsum(0) - slots

        def of_tile(own: Tensor) -> Tensor:
            return self._as_curves(embedding_bag((own + first_rows).contiguous(), means))

        return map_tiles(of_tile, labels.T.split(tile_height(self.basis.length)))

    def imputed(self, states: list[State]) -> Tensor:
        return self._units_at(self.missing).restore(mean_over_chains(states, "imputed"))

    def estimates(self, states: list[State]) -> dict[str, Tensor]:
        return {
            "inclusion": mean_over_chains(states, "included"),
            "slab_scale": torch.cat([state["slab_scale"] for state in states]).median(0).values,
            "normality": self._residual_p_values(states),
            "curve_noise_variance": self._noise_by_curve(states),
            "level": self.basis.levels,
            "span": self.basis.spans,
        }

    def predictive(self, state: State) -> Predictive:
        return Predictive.of(self.family(state), state, self._center_variance)

    def log_likelihoods(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        new = NewCurves(self.basis, as_curves(curves).values, self._prepare)
        for state in map(self._with_unbiased_noise, states):
            yield self.predictive(state).log_likelihoods(new, state, self.level_priors.slab)

    def draw_missing(self, states: list[State], new: Data | None, generator: Generator) -> Tensor:
        if new is None:
            if self.model.standardize:
                moved = (self.with_center_drawn(state, generator) for state in states)
                states = [self.draw_labels_and_missing_points(s, generator) for s in moved]
            return self._units_at(self.missing).restore(torch.cat([s["imputed"] for s in states]))
        curves, drawn = NewCurves(self.basis, as_curves(new).values, self._prepare), []
        for state, probabilities in zip(states, self.predict(states, new), strict=True):
            slots = random.categorical(probabilities.log(), generator, dim=1)
            redrawn = self.with_center_drawn(state, generator)
            every = torch.arange(self.count_slots(state)).expand(len(slots), -1)
            atoms = self.atoms_of(redrawn, every, None)
            drawn.append(self.predictive(redrawn).draw_missing(curves, slots, atoms, generator))
        return self._units_at(new.values.isnan()).restore(torch.cat(drawn))

    def bridge(self, states: list[State]) -> WaveletBridge:
        units = self._units_at(self.missing)
        return WaveletBridge(self, self.family, self.typical_state, units, self._dither, states)

    @cached_property
    def _center_variance(self) -> float:
        """The sample mean's variance over the noise's, at a point that is typically observed."""
        if not self.model.standardize:
            return 0.0
        seen = self.n - self.missing.sum(0)
        return 1 / max(float(seen[seen > 0].double().mean()), 2)

    def _with_unbiased_noise(self, state: State) -> State:
        """The centre took one degree of freedom at each point, which the sampler did not count."""
        if self._family_type is KnownNoise:
            return state
        return state | {"variance": state["variance"] / (1 - self._center_variance)}

    def _observed(self, state: State, generator: Generator) -> center.Observed:
        (chains, slots, m), offsets = state["means"].shape, self._draw_offsets(state, generator)
        counts, sums = torch.zeros(2, chains, slots, m, dtype=torch.float64)
        height = tile_height(max(m, chains * slots))
        for start in range(0, self.n, height):
            rows = slice(start, start + height)
            points, seen = self.units.standardize(self.values[rows]), ~self.missing[rows]
            if offsets is not None:
                points = points - offsets[:, rows] @ self.basis.parts.T
            members = indicator(state["labels"][:, rows], slots, torch.float64)
            counts += members @ seen.double()
            sums += members @ points.nan_to_num_(0.0)
        return center.Observed(counts, sums)

    def _draw_offsets(self, state: State, generator: Generator) -> Tensor | None:
        """(chain, n, part) all that is added to each curve, if there are offsets."""
        return None

    def _stretch(self, state: State) -> Tensor:
        """The factor from the statistics' coefficients to the curves', which offsets change."""
        return self.constant(1)

    def _noise_by_curve(self, states: list[State]) -> Tensor:
        """(n,) the posterior mean noise variance of each curve's cluster, less the dither's."""
        total = torch.zeros(self.n, dtype=torch.float64)
        for state in map(self._with_unbiased_noise, states):
            by_slot = state["variance"].mean(-1).expand(-1, state["means"].shape[1])
            total += by_slot.gather(1, state["labels"]).mean(0)
        return (total / len(states) * self.units.scale.square() - self._dither**2 / 12).clamp(min=0)

    def _residual_p_values(self, states: list[State]) -> Tensor:
        """(n,) whether each curve's residuals fit the normal noise (Chaloner and Brant 1988).

        It is the posterior mean of the χ² tail beyond the sum of its squared, standardised
        residuals. Missing points count as they were drawn. A curve with no observed point gets NaN.
        """
        (n, m), chains = self.values.shape, len(states[0]["labels"])
        states = states[-max(1, _MOST_RESIDUALS // (chains * n * m)) :]
        gaps = count_gaps(self.values)
        first_gap = pad(gaps.cumsum(0), (1, 0))
        total, height = torch.zeros(n, dtype=torch.float64), tile_height(chains * m)
        for start in range(0, n, height):
            rows = slice(start, min(start + height, n))
            points = self.units.standardize(self.values[rows]).to(self.dtype)
            coefficients, gappy = self.basis.analyze(points), gaps[rows].nonzero()[:, 0]
            for state in states:
                means, variance = self.atoms_of(state, state["labels"][:, rows], rows)
                residuals = coefficients - means
                if len(gappy):
                    own = points[gappy].expand(chains, -1, -1)
                    imputed = state["imputed"][:, first_gap[rows.start] : first_gap[rows.stop]]
                    completed = own.masked_scatter(own.isnan(), imputed.to(own))
                    residuals[:, gappy] = self.basis.analyze(completed) - means[:, gappy]
                half = residuals.square_().div_(variance.to(residuals)).sum(-1).double() / 2
                total[rows] += torch.special.gammaincc(half.new_tensor(m / 2), half).mean(0)
        return (total / len(states)).masked_fill(gaps == m, torch.nan)

    def _units_at(self, missing: Tensor) -> Units:
        """The units of the q points that `missing` (n, m) marks."""
        return Units(self.units.center[missing.nonzero()[:, 1]], self.units.scale)

    def _as_curves(self, coefficients: Tensor) -> Tensor:
        return self.units.restore(self.basis.synthesize(coefficients))

    def _prepare(self, values: Tensor) -> Tensor:
        """In standardised units, with the gaps interpolated."""
        return fill_gaps(self.units.standardize(values).flatten(0, -2)).view(values.shape)

    def _observations(self, values: Tensor) -> Any:
        like = torch.empty(0, device=self.device, dtype=self.dtype)
        family = self._family_type
        return Observations(values, self.missing, self._prepare, self.basis, family, like)

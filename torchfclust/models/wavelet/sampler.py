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
from typing import TYPE_CHECKING, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import embedding_bag, logsigmoid, pad

from torchfclust import kernels, random
from torchfclust.bases import WaveletBasis
from torchfclust.data import Curves
from torchfclust.kernels.nig import KnownNoise, SpikeSlabFamily
from torchfclust.kernels.slots import pick
from torchfclust.models.base import Calibration, Moves, State
from torchfclust.models.mixture import MixtureSampler, counts_of, mean_over_chains
from torchfclust.models.pilot import Units, fill_gaps, row_tiles
from torchfclust.models.wavelet.observations import Observations
from torchfclust.models.wavelet.predictive import NewCurves, new_curve_log_likelihoods
from torchfclust.priors import Beta, inverse_gamma_log_density

if TYPE_CHECKING:
    from torchfclust.models.wavelet.model import WaveletMixture

_FAMILIES: dict[str, type[SpikeSlabFamily]] = {
    "cluster": kernels.ClusterNoise,
    "shared": kernels.SharedNoise,
    "coefficient": kernels.CoefficientNoise,
}


class WaveletSampler(MixtureSampler):
    def __init__(
        self,
        model: "WaveletMixture",
        curves: Curves,
        calibration: Calibration,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        super().__init__(model, len(curves), device, dtype)
        self.model = model
        self._values, self._missing = curves.values, curves.values.isnan()
        self.units = Units(calibration["center"], calibration["scale"])
        self.basis = WaveletBasis(curves.values.shape[1], model.wavelet)
        self.levels = kernels.Levels(self.basis.levels, device)
        self._scale = float(self.units.scale)
        self._noise_prior = float(calibration["noise_shape"]), calibration["noise_rate"].to(device)
        self._slab_prior = float(calibration["slab_shape"]), calibration["slab_rate"].to(device)
        self._learns_slab_scale = not isinstance(model.slab_scale, float)
        is_known = isinstance(model.noise_prior, float)
        self._family_type = KnownNoise if is_known else _FAMILIES[model.noise]

    @cached_property
    def data(self) -> Observations:
        return self._observations(self._values)

    def points(self) -> Tensor:
        tiles = row_tiles(self._values)
        return torch.cat([self._prepare(tile).to(self.dtype) for tile in tiles])

    def step(
        self, state: State, generator: Generator, *, jump: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        update = self.draw_labels_and_missing_points(state, generator)
        features = self.data.features(update["imputed"])
        state = state | update | self.tally(state, update["labels"], features, recount)
        state |= self.draw_slab_scale(state, generator)
        if jump:
            update, moves = self.draw_partition_and_included(state, features, generator)
        else:
            update, moves = self.draw_included(state, generator), {}
        state |= update
        state |= self.draw_inclusion(state, generator)
        state |= self.draw_concentration(state, generator)
        state |= self.draw_atoms(state, generator)
        return state, moves

    def draw_labels_and_missing_points(self, state: State, generator: Generator) -> State:
        log_weights = kernels.draw_slot_weights(counts_of(state), self.law(state), generator)
        labels, imputed = self.data.allocate(
            state["labels"], log_weights, state["means"], state["variance"], generator
        )
        return {"labels": labels, "imputed": imputed}

    def draw_slab_scale(self, state: State, generator: Generator) -> State:
        if not self._learns_slab_scale:
            return {}
        standardized = state["means"] * state["variance"].rsqrt().to(self.dtype)
        occupied = counts_of(state) > 0
        slab_scale = kernels.draw_slab_scale(
            self.levels, standardized, occupied, state["included"], self._slab_prior, generator
        )
        return {"slab_scale": slab_scale}

    def draw_partition_and_included(
        self, state: State, features: kernels.Features, generator: Generator
    ) -> tuple[State, Moves]:
        """Split-merge with the means and the indicators integrated out, then the indicators."""
        family = self.family(state)
        evidence = family.evidence(state["statistics"], state["variance"])
        partition, total, moves = self.split_or_merge(state, features, evidence, family, generator)
        return partition | {"included": family.prior.draw_included(total[:, 1:], generator)}, moves

    def draw_included(self, state: State, generator: Generator) -> State:
        family = self.family(state)
        factors = family.log_bayes_factors(state["statistics"], state["variance"])
        return {"included": family.prior.draw_included(factors, generator)}

    def draw_inclusion(self, state: State, generator: Generator) -> State:
        prior = self.model.inclusion
        if not isinstance(prior, Beta):
            return {}
        log_odds = kernels.draw_inclusion_log_odds(self.levels, state["included"], prior, generator)
        return {"inclusion_log_odds": _always_include_level_zero(log_odds)}

    def draw_atoms(self, state: State, generator: Generator) -> State:
        family, statistics, included = self.family(state), state["statistics"], state["included"]
        variance = family.draw_variance(family.variance_posterior(statistics, included), generator)
        sums = statistics[..., : self.basis.length].to(self.dtype)
        means = family.prior.draw_means(sums, counts_of(state), variance, included, generator)
        return {"means": means, "variance": variance}

    def family(self, state: State) -> SpikeSlabFamily:
        prior = kernels.SpikeSlab(self.levels, state["slab_scale"], state["inclusion_log_odds"])
        if issubclass(self._family_type, kernels.SharedNoise):
            return self._family_type(prior, *self._noise_prior, state["variance"])
        return self._family_type(prior, *self._noise_prior)

    def init(self, labels: Tensor, generator: Generator) -> State:
        imputed = self.data.stand_ins(len(labels))
        state = self.start_partition(labels, self.data.features(imputed))
        state |= self._typical_hyperparameters(len(labels)) | {"imputed": imputed}
        return state | self.draw_atoms(state, generator)

    def log_joint(self, state: State) -> Tensor:
        family, included = self.family(state), state["included"]
        update = family.variance_posterior(state["statistics"], included)
        total = family.log_marginal_given(counts_of(state), included, update)
        total = total + family.prior.log_prior(included) + self.log_partition_prior(state)
        if self._learns_slab_scale:
            total += inverse_gamma_log_density(state["slab_scale"], *self._slab_prior).sum(1)
        if isinstance(prior := self.model.inclusion, Beta):
            log_odds = state["inclusion_log_odds"][:, 1:]
            kernel = (prior.a - 1) * logsigmoid(log_odds) + (prior.b - 1) * logsigmoid(-log_odds)
            total += kernel.sum(1)
        return total

    def trace(self, state: State) -> dict[str, Tensor]:
        variance = (counts_of(state) * state["variance"].mean(-1)).sum(1) / self.n
        return super().trace(state) | {
            "noise": variance.sqrt() * self._scale,
            "n_included": state["included"].sum(1),
        }

    def simulate_state(self, chains: int, generator: Generator) -> State:
        imputed = self.data.stand_ins(chains)
        width = self._family_type.features(imputed.new_zeros(self.basis.length)).numel()
        partition = self.simulate_partition(chains, width, generator)
        state = self._typical_hyperparameters(chains) | {"imputed": imputed}
        if self._learns_slab_scale:
            shape, rate = self._slab_prior
            rate = rate.expand(chains, -1)
            state["slab_scale"] = random.inverse_gamma(self.constant(shape), rate, generator)
        if isinstance(prior := self.model.inclusion, Beta):
            a, b = (self.constant(side, *state["slab_scale"].shape) for side in (prior.a, prior.b))
            log_odds = random.beta_log_odds(a, b, generator)
            state["inclusion_log_odds"] = _always_include_level_zero(log_odds)
        log_odds = state["inclusion_log_odds"][:, self.levels.level_of]
        state["included"] = random.bernoulli(log_odds, generator)
        no_data = {"statistics": torch.zeros_like(partition["statistics"])}
        return state | partition | self.draw_atoms(state | no_data, generator)

    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        return self.draw_cluster_curves(state, state["labels"], generator)[1]

    def observe(self, data: Tensor) -> Self:
        other = self.twin()
        other.data = self._observations(data.cpu().masked_fill(self._missing, torch.nan))
        return other

    def draw_cluster_curves(
        self, state: State, slots: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        means = pick(state["means"], slots)
        spread = pick(state["variance"].sqrt().expand(-1, state["means"].shape[1], -1), slots)
        coefficients = means + spread * random.normal(means.shape, means, generator)
        return self._as_curves(means), self._as_curves(coefficients)

    def denoised(self, states: list[State]) -> Tensor:
        total = torch.zeros_like(self._values)
        for state in states:
            chains, slots = state["means"].shape[:2]
            rows = (state["labels"] + slots * torch.arange(chains)[:, None]).T.contiguous()
            total += embedding_bag(rows, state["means"].flatten(0, 1).double(), mode="sum")
        return self._as_curves(total / sum(len(state["labels"]) for state in states))

    def imputed(self, states: list[State]) -> Tensor:
        column = self._missing.nonzero()[:, 1]
        return mean_over_chains(states, "imputed") * self.units.scale + self.units.center[column]

    def estimates(self, states: list[State]) -> dict[str, Tensor]:
        return {"inclusion": mean_over_chains(states, "included")}

    def log_likelihoods(self, states: list[State], curves: Curves) -> Iterator[Tensor]:
        new = NewCurves(self.basis, self._prepare(curves.values), curves.values.isnan())
        return (new_curve_log_likelihoods(self.family(state), state, new) for state in states)

    def _as_curves(self, coefficients: Tensor) -> Tensor:
        return self.units.restore(self.basis.synthesize(coefficients))

    def _typical_hyperparameters(self, chains: int) -> State:
        levels, (slab_shape, slab_rate) = len(self.levels.sizes), self._slab_prior
        slab_scale, inclusion = self.model.slab_scale, self.model.inclusion
        if isinstance(inclusion, Beta):
            inclusion = inclusion.a / (inclusion.a + inclusion.b)
        log_odds = self.constant(inclusion, chains, levels).logit()
        noise_shape, noise_rate = self._noise_prior
        return {
            "slab_scale": self.constant(slab_scale, chains, levels)
            if isinstance(slab_scale, float)
            else (slab_rate / slab_shape).expand(chains, -1),
            "inclusion_log_odds": _always_include_level_zero(log_odds),
            "included": self.constant(1, chains, self.basis.length).bool(),
            "variance": (noise_rate.mean() / noise_shape).expand(chains, 1, 1),
        }

    def _prepare(self, values: Tensor) -> Tensor:
        return fill_gaps(self.units.standardize(values).flatten(0, -2)).view(values.shape)

    def _observations(self, values: Tensor) -> Observations:
        like = torch.empty(0, device=self.device, dtype=self.dtype)
        family = self._family_type
        return Observations(values, self._missing, self._prepare, self.basis, family, like)


def _always_include_level_zero(log_odds: Tensor) -> Tensor:
    return pad(log_odds[:, 1:], (1, 0), value=torch.inf)

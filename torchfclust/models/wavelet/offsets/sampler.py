"""The wavelet mixture's sweep for curves that carry offsets.

Take the shift from a curve, and divide its scaling coefficients by √inflation (`mean_levels.py`).
What is left follows the plain model, with the slab scale of level 0 divided by the inflation. The
statistics are those of such curves, so split-merge and the rest of the plain sweep apply unchanged.
"""

from functools import partial

import torch
from torch import Generator, Tensor

from torchfclust import kernels
from torchfclust.bases import Basis
from torchfclust.data.standardize import fill_gaps
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, Moves, State
from torchfclust.kernels.allocation.features import scores
from torchfclust.kernels.allocation.slots import pick, slot_counts
from torchfclust.kernels.families.nig import SpikeSlabFamily
from torchfclust.models.mixture.sampler import counts_of, mean_over_chains
from torchfclust.models.wavelet.bridge import WaveletBridge
from torchfclust.models.wavelet.offsets.curve_offsets import CurveOffsets
from torchfclust.models.wavelet.offsets.masked import MaskedCurves
from torchfclust.models.wavelet.offsets.mean_levels import MeanLevels
from torchfclust.models.wavelet.offsets.spatial_field import SpatialField
from torchfclust.models.wavelet.predictive import Predictive
from torchfclust.models.wavelet.priors.preliminary import without_mean_levels
from torchfclust.models.wavelet.sampler import WaveletSampler
from torchfclust.models.wavelet.settings import WaveletSettings


class OffsetSampler(WaveletSampler):
    data: MaskedCurves

    def __init__(
        self,
        model: WaveletSettings,
        values: Tensor,
        basis: Basis,
        calibration: Calibration,
        device: torch.device,
        dtype: torch.dtype,
        distances: Tensor | None,
    ) -> None:
        super().__init__(model, values, basis, calibration, device, dtype)
        self.can_temper = False
        parts = basis.parts.shape[-1]
        self._sizes = basis.parts.sum(-2).view(-1, 1, parts).to(device)
        # Level 0 is in the same columns for every chain.
        self._columns = (basis.levels.view(-1, basis.length)[0] == 0).nonzero()[:, 0].to(device)
        self.offsets = CurveOffsets(calibration, self._sizes) if model.offsets else None
        self.field = None
        if distances is not None:
            self.field = SpatialField(calibration, distances.to(device), parts)
        self._terms = [term for term in (self.offsets, self.field) if term]

    def points(self) -> Tensor:
        values = self.units.standardize(self.values)
        shapes = without_mean_levels(values, self.basis.parts) if self._terms else values
        return fill_gaps(shapes.flatten(0, -2)).view(shapes.shape).to(self.dtype)

    def features(self, state: State) -> kernels.Features:
        return self._features_of(self._coefficients(state), state)

    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        prior = self.partition_prior(state)
        log_weights = kernels.draw_slot_weights(counts_of(state), prior, generator)
        slots = log_weights.shape[1]
        if self.data.has_gaps:
            state = state | self.draw_labels_and_gaps(state, log_weights, generator)
            coefficients = self._coefficients(state)
        else:
            coefficients = self._coefficients(state)
            state = state | self.draw_labels(state, coefficients, log_weights, generator)
        levels = partial(self._mean_levels, coefficients)
        field_moves: Moves = {}
        if self.field:
            shape_fit = self._shape_fit(coefficients, state)
            state |= self.field.relabel(state, levels(state), log_weights, shape_fit, generator)
        counts = slot_counts(state["labels"], slots)
        state |= self.level_priors.draw_slab_scale(state, counts, generator)
        if self.offsets:
            state |= self.offsets.draw_scale(levels(state), generator)
            # From here on the means are integrated out.
            state |= self.offsets.draw_background(state, levels(state), generator)
        if self.field:
            update, field_moves = self.field.draw(state, levels(state), generator)
            state |= update
        features = self._features_of(coefficients, state)
        state["statistics"] = features.statistics(state["labels"], slots)
        state, moves = self.draw_clusters(state, features, generator, split_merge)
        return state, moves | field_moves

    def draw_labels(
        self, state: State, coefficients: Tensor, log_weights: Tensor, generator: Generator
    ) -> State:
        """The labels of complete curves, with each curve's own offset integrated out."""
        means = state["means"] / self._stretch(state).to(self.dtype)
        natural = self._family_type.natural(means, state["variance"])
        features = self._features_of(coefficients, state)
        labels = kernels.allocate(features, state["labels"], log_weights, natural, generator)
        return {"labels": labels}

    def draw_labels_and_missing_points(self, state: State, generator: Generator) -> State:
        prior = self.partition_prior(state)
        log_weights = kernels.draw_slot_weights(counts_of(state), prior, generator)
        return self.draw_labels_and_gaps(state, log_weights, generator)

    def draw_labels_and_gaps(
        self, state: State, log_weights: Tensor, generator: Generator
    ) -> State:
        """The labels likewise, but from the observed points alone; then the missing points."""
        labels, means, variance = state["labels"], state["means"], state["variance"]
        offset_scale = (self._inflation(state) - 1) / self._sizes
        labels, imputed = self.data.allocate(
            labels, log_weights, (means, variance), self._shift(state), offset_scale, generator
        )
        return {"labels": labels, "imputed": imputed}

    def family(self, state: State) -> SpikeSlabFamily:
        coarsest, others = state["slab_scale"].tensor_split([1], 1)
        slab_scale = torch.cat([coarsest / self._inflation(state)[:, 0], others], 1)
        return super().family(state | {"slab_scale": slab_scale})

    def draw_atoms(self, state: State, generator: Generator) -> State:
        atoms = super().draw_atoms(state, generator)
        return atoms | {"means": atoms["means"] * self._stretch(state).to(self.dtype)}

    def typical_state(self, chains: int) -> State:
        state = super().typical_state(chains)
        for term in self._terms:
            state |= term.typical(chains)
        return state

    def log_marginal(self, state: State) -> Tensor:
        deflated = self.n * len(self._columns)
        return super().log_marginal(state) - deflated / 2 * self._inflation(state)[:, 0, 0].log()

    def log_joint(self, state: State) -> Tensor:
        return super().log_joint(state) + sum(term.log_density(state) for term in self._terms)

    def trace(self, state: State) -> dict[str, Tensor]:
        trace = super().trace(state)
        if self.offsets:
            trace["offset_scale"] = state["offset_scale"][:, 0]
        if self.field:
            trace["spatial_variance"] = state["field_variance"][:, 0] * self._scale**2
            trace["spatial_range"] = state["field_range"][:, 0]
        return trace

    def simulate_hyperparameters(self, chains: int, generator: Generator) -> State:
        state = super().simulate_hyperparameters(chains, generator)
        for term in self._terms:
            state |= term.simulate(chains, generator)
        return state

    def atoms_of(self, state: State, slots: Tensor, rows: slice | None) -> tuple[Tensor, Tensor]:
        means, variance = super().atoms_of(state, slots, rows)
        variance = variance * self._stretch(state).square()
        if rows is not None:
            return means + self._as_coefficients(self._shift(state)[:, rows]), variance
        shift, spread = self._shift_anywhere(state)
        return means + shift, variance + spread

    def predictive(self, state: State) -> Predictive:
        plain, stretch = super().predictive(state), self._stretch(state)
        shift, spread = self._shift_anywhere(state)
        # A new cluster's noise variance is unknown, so the average over the curves stands in.
        variance = state["variance"].expand(-1, counts_of(state).shape[1], -1)
        usual = counts_of(state)[:, None] @ variance / self.n
        inflation = plain.inflation * stretch.square() + spread / torch.cat([variance, usual], 1)
        return plain._replace(means=plain.means * stretch + shift, inflation=inflation)

    def denoised(self, states: list[State]) -> Tensor:
        return super().denoised(states) + self._mean_offsets(states) @ self.basis.parts.T

    def estimates(self, states: list[State]) -> dict[str, Tensor]:
        estimates = super().estimates(states) | {"offset": self._mean_offsets(states)}
        if self.field:
            estimates["spatial_offset"] = mean_over_chains(states, "field") * self._scale
        return estimates

    def bridge(self, states: list[State]) -> WaveletBridge:
        if self.field:
            raise InputError("Bayes factors are not available with a spatial offset")
        return super().bridge(states)

    def _mean_offsets(self, states: list[State]) -> Tensor:
        """(n, part) the shift and the curve's own offset together, in the data's units."""
        offsets = []
        for state in states:
            levels = self._mean_levels(self._coefficients(state), state)
            errors = levels.residuals - pick(levels.means, levels.labels)
            offsets.append({"all": self._shift(state) + (1 - 1 / levels.inflation) * errors})
        return mean_over_chains(offsets, "all") * self._scale

    def _draw_offsets(self, state: State, generator: Generator) -> Tensor:
        levels = self._mean_levels(self._coefficients(state), state)
        own = levels.draw_offsets(generator) * pick(levels.noise, levels.labels).sqrt()
        return self._shift(state) + own

    def _coefficients(self, state: State) -> Tensor:
        return self.basis.analyze(self.data.completed(state["imputed"]))

    def _features_of(self, coefficients: Tensor, state: State) -> kernels.Features:
        residuals = coefficients[..., self._columns] - self._shift(state) * self._sizes.sqrt()
        deflated = (residuals * self._inflation(state).rsqrt()).to(coefficients)
        plain = coefficients.index_copy(-1, self._columns, deflated)
        return kernels.Features(self._family_type.features(plain))

    def _mean_levels(self, coefficients: Tensor, state: State) -> MeanLevels:
        root, means = self._sizes.sqrt(), state["means"]
        return MeanLevels(
            residuals=coefficients[..., self._columns] / root - self._shift(state),
            labels=state["labels"],
            counts=slot_counts(state["labels"], means.shape[1]),
            means=means[..., self._columns] / root,
            noise=state["variance"].expand_as(means)[..., self._columns] / self._sizes,
            slab_scale=state["slab_scale"][:, :1, None],
            inflation=self._inflation(state),
        )

    def _shape_fit(self, coefficients: Tensor, state: State) -> Tensor:
        """(chain, slot, n) the log likelihood of the details alone."""
        means = state["means"].index_fill(-1, self._columns, 0)
        details = coefficients.index_fill(-1, self._columns, 0)
        natural = self._family_type.natural(means, state["variance"])
        counted = state["variance"].expand_as(means)[..., self._columns].log().sum(-1, keepdim=True)
        return scores(natural, self._family_type.features(details)) + counted / 2

    def _shift(self, state: State) -> Tensor:
        """(chain, n, part) the background plus the spatial offset."""
        zero = self.constant(0, len(state["slab_scale"]), self.n, len(self._columns))
        return sum((state[name] for name in ("background", "field") if name in state), zero)

    def _shift_anywhere(self, state: State) -> tuple[Tensor, Tensor]:
        """The shift's mean and variance (chain, 1, m) for a curve from an unknown place."""
        spread, mean = torch.std_mean(self._shift(state), 1, correction=0, keepdim=True)
        return self._as_coefficients(mean), self._as_coefficients(spread).square()

    def _inflation(self, state: State) -> Tensor:
        """(chain, 1, 1) the factor by which an offset raises the variance of a mean level."""
        if self.offsets:
            return self.offsets.inflation(state)
        return self.constant(1, len(state["slab_scale"]), 1, 1)

    def _stretch(self, state: State) -> Tensor:
        """(chain, 1, m) the factor from the plain model's coefficients to the curves'."""
        is_scaling = self.levels.level_of[..., None, :] == 0
        return torch.where(is_scaling, self._inflation(state).sqrt(), 1)

    def _as_coefficients(self, levels: Tensor) -> Tensor:
        """The coefficients (chain, i, m) of constant curves at these levels (chain, i, part)."""
        nothing = levels.new_zeros(*levels.shape[:-1], self.basis.length)
        return nothing.index_copy_(-1, self._columns, levels * self._sizes.sqrt())

    def _observations(self, values: Tensor) -> MaskedCurves:
        filled = self._prepare(values).to(self.device, self.dtype)
        return MaskedCurves(filled, self.missing, self.basis)

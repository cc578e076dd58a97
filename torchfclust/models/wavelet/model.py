"""The wavelet mixture: how it is calibrated and bound to data. Its fields are in `settings.py`.

For curve i in cluster k, with wavelet coefficients d_it and coefficient t at level j:

    d_it ~ N(mean_kt, variance_k)                                     β, σ²
    mean_kt ~ N(0, variance_k · included_t · slab_scale_j)            γ, g
    included_t ~ Bernoulli(inclusion_j), and always 1 at level 0      π
    variance_k ~ noise_prior
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Generator, Tensor

from torchfclust.bases import Basis
from torchfclust.bases import choice as basis_choice
from torchfclust.data import Curves
from torchfclust.data.places import distances
from torchfclust.data.tiles import count_gaps
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, FusedSampler, Problem, estimated_once, is_too_sharp
from torchfclust.models.mixture import footprint
from torchfclust.models.mixture.subsamples import warmed_labels
from torchfclust.models.wavelet.dither import dithered, width_in
from torchfclust.models.wavelet.gaps import ColoredGaps
from torchfclust.models.wavelet.offsets.sampler import OffsetSampler
from torchfclust.models.wavelet.padded import PaddedSampler
from torchfclust.models.wavelet.priors.calibration import calibrate
from torchfclust.models.wavelet.priors.empirical_bayes import fit_besov
from torchfclust.models.wavelet.priors.preliminary import PreliminaryFit
from torchfclust.models.wavelet.sampler import WaveletSampler
from torchfclust.models.wavelet.settings import WaveletSettings
from torchfclust.priors import InverseGamma

# Under a vaguer prior, empty slots draw variances too unequal for a gap's covariance to factorise.
_LEAST_SHAPE_WITH_GAPS = 0.5
# Each chain factorises a few n × n matrices in every sweep.
_MOST_PLACES = 2000
_LARGEST_SHARING_A_BATCH = 256


@dataclass(frozen=True, kw_only=True)
class WaveletMixture(WaveletSettings):
    """Clusters of curves that are one sparse wavelet signal plus noise (Ray and Mallick 2006).

    A number fixes a setting, a prior learns it, and None learns it under a prior that follows the
    data's scale. `partition`, `concentration`, `discount` and `expected_clusters` choose the prior
    on partitions; see `MixtureModel`.

    Args:
        noise: "cluster" for white noise with a variance for each cluster (the paper's model 1),
            "shared" for one variance (model 2), "coefficient" for one for each cluster and
            wavelet coefficient.
        wavelet: an orthogonal wavelet, by its PyWavelets name or as its low-pass filter; or
            "lifted", which follows the grid. By default "sym8", or "lifted" on an unequal grid.
        slab_scale: g, the variance of an included coefficient over that of the noise. It can be
            a number for each level.
        inclusion: π, the probability that a detail coefficient is included.
        scaling: g at level 0 alone; also "empirical" or "diffuse", the paper's two priors.
        noise_prior: the prior of the noise variance, in the data's units. Without one, discrete or
            coarsely rounded curves are dithered, to break their ties.
        standardize: whether cluster means shrink towards the mean curve, or else towards zero.
        besov: True or a `Besov`, in place of `slab_scale` and `inclusion`.
        offsets: True or an `Offsets`, to give each curve a constant of its own.
        spatial: True or a `SpatialOffset`, for constants that are alike in nearby places.
    """

    name: ClassVar[str] = "wavelet"
    report_package = __package__
    repays_compiling = True

    def resolve(self, curves: Curves) -> Self:
        if self.noise == "coefficient" and (missing := curves.values.isnan()).any():
            self._require_fillable(missing)
        if self.spatial and len(curves) > _MOST_PLACES:
            raise InputError(
                f"a spatial offset takes at most {_MOST_PLACES:,} curves, not {len(curves):,}"
            )
        model = replace(super().resolve(curves), wavelet=basis_choice.choose(self.wavelet, curves))
        if besov := self.resolved_besov:
            fit = model._preliminary_fit(curves)
            return replace(model, besov=fit_besov(besov, fit.squares, fit.levels.level_of))
        return model

    def memory_needed(self, curves: Curves, chains: int) -> int:
        (n, m), slots = curves.values.shape, footprint.starting_slots(len(curves))
        width = 2 * m if self.noise == "coefficient" else m
        gappy = footprint.curves_with_gaps(curves)
        shared = 8 * n * width + (4 * n + 16 * gappy) * m * (gappy > 0)
        own = footprint.partition_bytes(n) + 88 * slots * width + 24 * curves.n_missing
        if self._has_offsets:
            shared = 42 * n * width + 48 * gappy * m
            own += 20 * n * width + 24 * slots * gappy
        else:
            own += 26 * gappy * width
        return shared + chains * (own + (48 * n * n if self.spatial else 0))

    def needs_float64(self, calibration: Calibration, n: int) -> bool:
        # Without offsets, the sampler can form its sums in float64 and leave the rest in float32.
        return is_too_sharp(calibration, n if self._has_offsets else 1)

    def columns_of_curves(self, curves: Curves) -> dict[str, Tensor]:
        if self._has_offsets:
            raise InputError("curves with offsets cannot be sharded: shard the chains")
        gaps = count_gaps(curves.values)
        return {"labels": torch.ones_like(gaps), "imputed": gaps}

    def calibrate(self, curves: Curves) -> Calibration:
        return calibrate(self, curves, self._preliminary_fit(curves))

    def bind(
        self, curves: Curves, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> WaveletSampler:
        values = dithered(curves.values, width_in(calibration))
        problem = self, values, self.basis(curves), calibration, device, dtype
        if self._has_offsets:
            return OffsetSampler(*problem, distances(curves) if self.spatial else None)
        return WaveletSampler(*problem)

    def warm_start(
        self, problem: Problem, labels: Tensor, sampler: Any, generator: Generator
    ) -> Tensor:
        if self._has_offsets:
            return labels
        return warmed_labels(problem, labels, sampler, generator)

    def batch_key(self, curves: Curves) -> Hashable:
        is_small = max(curves.values.shape) <= _LARGEST_SHARING_A_BATCH and len(curves.parts) == 1
        # `resolve` also sets the wavelet and the Besov constants, but those may differ in a batch.
        can_share = is_small and self.noise != "coefficient" and not self.spatial
        return self.concentration if can_share else None

    def bind_many(
        self, problems: Sequence[Problem], chains: int, device: torch.device, dtype: torch.dtype
    ) -> PaddedSampler:
        return PaddedSampler(problems, chains, device, dtype)

    def scan_cost(self, curves: Curves, calibration: Calibration) -> float | None:
        if self._has_offsets:
            return None
        (n, m), gaps = curves.values.shape, count_gaps(curves.values).double()
        if self.noise == "coefficient":
            return n * (2000 + 120 * m) + m * (10_000 + 8 * float(gaps.square().sum()))
        columns = int(curves.values.isnan().any(0).sum()) if gaps.any() else 0
        return n * (2000 + 30 * m) + m * (3000 + 4 * float(gaps.sum()) + 20 * columns)

    def fuse(self, sampler: WaveletSampler) -> FusedSampler:
        from torchfclust.models.wavelet.fused import FusedWavelet

        return FusedWavelet(sampler)

    def basis(self, curves: Curves) -> Basis:
        """The wavelet basis for these curves. The model must have been resolved."""
        assert self.wavelet is not None
        return basis_choice.build(self.wavelet, curves)

    def remarks(self) -> list[str]:
        besov, scaling = self.resolved_besov, self.scaling
        in_force = [
            self.wavelet == "lifted" and "Lifted wavelets follow the grid's spacing.",
            isinstance(self.wavelet, tuple) and "The wavelet is given as a filter.",
            besov
            and f"The Besov prior has a = {besov.a:.2f}, b = {besov.b:.2f}, "
            f"c1 = {besov.c1:.3g} and c2 = {besov.c2:.3g}.",
            isinstance(scaling, str) and f"The scaling coefficients have the {scaling} prior.",
            self.offsets and "Each curve has its own offset from a common background.",
            self.spatial and "Nearby curves have similar offsets, from a Gaussian process.",
        ]
        return [remark for remark in in_force if isinstance(remark, str)]

    @property
    def _has_offsets(self) -> bool:
        return bool(self.offsets or self.spatial)

    def _preliminary_fit(self, curves: Curves) -> PreliminaryFit:
        """`resolve` and `calibrate` share it, as its arguments leave out the Besov constants."""
        assert self.wavelet is not None, "the model was not resolved"
        settings = self.standardize, self._has_offsets, self.noise == "coefficient"
        # A prior that the user gave describes the noise of the values as they are.
        breaks_ties = self.noise_prior is None
        return estimated_once(PreliminaryFit)(curves, self.wavelet, *settings, breaks_ties)

    def _require_fillable(self, missing: Tensor) -> None:
        advice = "under noise='coefficient': use noise='cluster' or 'shared'"
        if self._has_offsets:
            raise InputError(f"curves with offsets cannot have gaps {advice}")
        if not ColoredGaps.is_affordable(missing):
            raise InputError(f"the gaps in these curves are too long to fill {advice}")
        prior = self.noise_prior
        if isinstance(prior, InverseGamma) and prior.shape < _LEAST_SHAPE_WITH_GAPS:
            raise InputError(
                "to fill gaps under noise='coefficient', the shape of noise_prior must be at least "
                f"{_LEAST_SHAPE_WITH_GAPS}, not {prior.shape:g}"
            )

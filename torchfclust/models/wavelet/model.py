"""The wavelet mixture's settings, and the priors that it takes from the data.

For curve i in cluster k, with wavelet coefficients d_it and coefficient t at level j:

    d_it ~ N(mean_kt, variance_k)                                     β, σ²
    mean_kt ~ N(0, variance_k · included_t · slab_scale_j)            γ, g
    included_t ~ Bernoulli(inclusion_j), and always 1 at level 0      π
    variance_k ~ noise_prior
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch

from torchfclust.bases.wavelet import WaveletBasis, orthogonal_wavelet
from torchfclust.checks import flag, fraction, one_of, positive_number
from torchfclust.data import Curves
from torchfclust.errors import InputError, notify
from torchfclust.kernels import Levels
from torchfclust.kernels.gaps import ColoredGaps
from torchfclust.models.base import Calibration
from torchfclust.models.partition_prior import MixtureModel
from torchfclust.models.pilot import Units, fill_gaps, neighbor_differences, some_rows
from torchfclust.models.wavelet.sampler import WaveletSampler
from torchfclust.priors import Beta, InverseGamma

_PILOT_CURVES = 4096
# A variance for each coefficient rests on few values, so its prior must say more.
_NOISE_SHAPE = {"cluster": 1.0, "shared": 1.0, "coefficient": 2.0}
_SLAB_SHAPE = 1.0
# Neighbours this many times further apart than most hold a wild value, not noise.
_WILD_PAIR = 10
# Under a vaguer prior, empty slots draw variances too unequal for a gap's covariance to factorise.
_LEAST_SHAPE_WITH_GAPS = 0.5


@dataclass(frozen=True, kw_only=True)
class WaveletMixture(MixtureModel):
    """Clusters of curves that are one sparse wavelet signal plus noise (Ray and Mallick 2006).

    A number fixes a setting, a prior learns it, and None learns it under a prior that follows the
    data's scale. `partition`, `concentration`, `discount` and `expected_clusters` choose the prior
    on partitions; see `MixtureModel`.

    Args:
        noise: "cluster" for white noise with a variance for each cluster (the paper's model 1),
            "shared" for one variance (model 2), "coefficient" for one for each cluster and
            wavelet coefficient.
        wavelet: an orthogonal wavelet, by its PyWavelets name.
        slab_scale: g, the variance of an included coefficient over that of the noise.
        inclusion: π, the probability that a detail coefficient is included.
        noise_prior: the prior of the noise variance, in the data's units.
        standardize: whether cluster means shrink towards the mean curve, or else towards zero.
    """

    name: ClassVar[str] = "wavelet"

    noise: str = "cluster"
    wavelet: str = "sym8"
    slab_scale: float | InverseGamma | None = None
    inclusion: float | Beta = Beta(1.0, 1.0)  # noqa: RUF009  (priors are frozen)
    noise_prior: float | InverseGamma | None = None
    standardize: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("noise", self.noise, _NOISE_SHAPE)
        flag("standardize", self.standardize)
        orthogonal_wavelet(self.wavelet)
        if not isinstance(self.inclusion, Beta):
            fixed = fraction("inclusion, unless a Beta,", self.inclusion, allow_one=True)
            self._set(inclusion=fixed)
        for name in ("slab_scale", "noise_prior"):
            value = getattr(self, name)
            if not isinstance(value, InverseGamma | None):
                self._set(**{name: positive_number(f"{name}, unless an InverseGamma,", value)})

    def resolve(self, curves: Curves) -> Self:
        if self.noise == "coefficient" and (missing := curves.values.isnan()).any():
            self._require_fillable(missing)
        steps = curves.grid.diff()
        if len(steps) and steps.max() > 1.5 * steps.min():
            notify("the grid is unequally spaced; the wavelet basis uses only the points' order")
        return super().resolve(curves)

    def calibrate(self, curves: Curves) -> Calibration:
        units = Units.of(curves.values, centered=self.standardize)
        basis = WaveletBasis(curves.values.shape[1], self.wavelet)
        levels = Levels(basis.levels)
        sample = units.standardize(some_rows(curves.values, _PILOT_CURVES))
        energy = basis.analyze(fill_gaps(sample)).square().mean(0)
        typical_noise, least_noise = self._noise_levels(sample, basis, levels)

        noise_shape = _NOISE_SHAPE[self.noise]
        noise_rate = noise_shape * typical_noise
        if self.noise_prior is not None:
            # A fixed variance is kept as the rate of a shape of 1, and never drawn.
            prior = self.noise_prior
            prior = prior if isinstance(prior, InverseGamma) else InverseGamma(1.0, prior)
            noise_shape, noise_rate = prior.shape, prior.rate / units.scale.square()[None]
            least_noise = min(least_noise, float(noise_rate) / noise_shape)

        slab_shape = _SLAB_SHAPE
        slab_rate = (levels.total(energy / typical_noise) / levels.sizes).clamp(min=1)
        if isinstance(self.slab_scale, InverseGamma):
            slab_shape = self.slab_scale.shape
            slab_rate = torch.full_like(slab_rate, self.slab_scale.rate)
        return {
            **units._asdict(),
            "noise_shape": torch.tensor(noise_shape, dtype=torch.float64),
            "noise_rate": noise_rate,
            "slab_shape": torch.tensor(slab_shape, dtype=torch.float64),
            "slab_rate": slab_rate,
            "sharpness": sample.square().nansum(1).max() / least_noise,
        }

    def bind(
        self, curves: Curves, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> WaveletSampler:
        return WaveletSampler(self, curves, calibration, device, dtype)

    def _require_fillable(self, missing: torch.Tensor) -> None:
        if not ColoredGaps.is_affordable(missing):
            raise InputError(
                "the gaps in these curves are too long to fill under noise='coefficient': "
                "use noise='cluster' or 'shared'"
            )
        prior = self.noise_prior
        if isinstance(prior, InverseGamma) and prior.shape < _LEAST_SHAPE_WITH_GAPS:
            raise InputError(
                "to fill gaps under noise='coefficient', the shape of noise_prior must be at least "
                f"{_LEAST_SHAPE_WITH_GAPS}, not {prior.shape:g}"
            )

    def _noise_levels(
        self, sample: torch.Tensor, basis: WaveletBasis, levels: Levels
    ) -> tuple[torch.Tensor, float]:
        """The typical noise variance, (1,) or (m,), and the least that a cluster may have."""
        differences = neighbor_differences(sample)
        if not len(differences):
            return torch.ones(1, dtype=torch.float64), 1.0
        by_pair = differences.square().nanmean(1)
        typical, least = by_pair.median()[None], float(by_pair.min())
        if self.noise == "coefficient":
            ordinary = differences[by_pair <= _WILD_PAIR * by_pair.quantile(0.9)]
            own = basis.analyze(fill_gaps(ordinary)).square().mean(0)
            pooled = levels.spread(levels.total(own) / levels.sizes)
            typical = ((own + pooled) / 2).clamp(min=1e-6 * float(typical))
            least = min(least, float(typical.min()))
        complete = sample.nan_to_num(0.0)
        if len(complete.unique(dim=0)) < len(complete):
            # A cluster of exact copies has no scatter, so its variance falls far below the prior's.
            least /= sample.numel()
        return typical, least

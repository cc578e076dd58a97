"""The subspace mixture's settings, and the priors that it takes from the data.

For curve i in cluster k, with a point of d unit-variance scores:

    point_i ~ N(mean_k, covariance_k)
    mean_k ~ N(0, covariance_k / mean_precision)                      κ
    covariance_k ~ InverseWishart(degrees, scale)                     ν, Ψ
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust.bases.wavelet import WaveletBasis, low_pass_filter
from torchfclust.checks import fraction, positive_number, whole_number
from torchfclust.data import Curves
from torchfclust.data.tiles import has_gap
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, FusedSampler, Problem
from torchfclust.models.empirical.groups import Groups
from torchfclust.models.empirical.preliminary import preliminary_fit
from torchfclust.models.mixture import footprint
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.mixture.subsamples import warmed_labels
from torchfclust.models.subspace import directions
from torchfclust.models.subspace.energy import bands_of
from torchfclust.models.subspace.projection import Projection
from torchfclust.models.subspace.sampler import MOST_CURVES_OF_SMALL_DATA, SubspaceSampler
from torchfclust.priors import Gamma

_MEAN_PRECISION = 0.4
_SCALE, _SCALE_FOR_A_FOURTH_DIRECTION = 0.75, 1.35
# Past this many curves the scale grows with their number. Otherwise more data would only cut
# each class, which is never quite Gaussian, into more pieces.
_CURVES_AT_FULL_RESOLUTION = 150
# Where the preliminary fit finds Gaussian groups, the scale is a multiple of their pooled
# covariance, and the prior gains this many degrees of freedom for each direction.
_POOLED_SCALE, _POOLED_DEGREES = 3.0, 2.0
# A curve that moves costs the fused engine two factorisations, which past this size are slow.
_MOST_FUSED_SCORES = 32


@dataclass(frozen=True, kw_only=True)
class SubspaceMixture(MixtureModel[Curves]):
    """Gaussian clusters, each with its own covariance, in the curves' leading directions.

    It suits curves that differ smoothly within a cluster, as most real ones do. None lets the data
    decide. `partition`, `concentration`, `discount` and `expected_clusters` choose the prior on
    partitions; see `MixtureModel`.

    Args:
        rank: the number of principal directions of the wavelet coefficients.
        energy_rank: the number of scores for the energy, by level, beyond those directions.
        amplitude_power: each curve's distance from the mean curve is raised to this power, at
            most 1, before the directions are found.
        wavelet: an orthogonal wavelet, by its PyWavelets name.
        mean_precision: κ, a cluster's covariance over that of its mean.
        degrees: ν, the inverse Wishart's degrees of freedom; at least the number of scores.
        scale: Ψ is this times the identity. A smaller scale finds more and tighter clusters.
    """

    name: ClassVar[str] = "subspace"
    report_package = __package__
    # In a few dimensions a cluster is cheap to open; this keeps a small Gaussian sample whole.
    default_concentration: ClassVar[Gamma] = Gamma(2.0, 40.0)

    rank: int | None = None
    energy_rank: int | None = None
    amplitude_power: float | None = None
    wavelet: str = "sym8"
    mean_precision: float | None = None
    degrees: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.wavelet, str):
            raise InputError(f"wavelet must be a name, not {self.wavelet!r}")
        low_pass_filter(self.wavelet)
        for name, minimum in (("rank", 1), ("energy_rank", 0)):
            if getattr(self, name) is not None:
                self._set(**{name: whole_number(name, getattr(self, name), minimum)})
        for name in ("mean_precision", "degrees", "scale"):
            if getattr(self, name) is not None:
                self._set(**{name: positive_number(name, getattr(self, name))})
        if (power := self.amplitude_power) is not None:
            self._set(amplitude_power=fraction("amplitude_power", power, allow_one=True))

    def resolve(self, curves: Curves) -> Self:
        bands = bands_of(WaveletBasis(len(curves.grid), self.wavelet)).shape[1]
        if (self.energy_rank or 0) > bands:
            raise InputError(
                f"energy_rank is {self.energy_rank}, but curves of {len(curves.grid)} points have "
                f"only {bands} bands of levels"
            )
        return super().resolve(curves)

    def memory_needed(self, curves: Curves, chains: int) -> int:
        (n, m), gappy = curves.values.shape, footprint.curves_with_gaps(curves)
        slots, d = footprint.starting_slots(n), (self.rank or directions.MOST_LEADING) + 1
        shared = n * (2 * m + 16 * d * d) + 32 * gappy * m
        own = footprint.partition_bytes(n) + 48 * slots * d * d + 16 * gappy * (slots + d * d)
        sequential_split = 12 * slots * n * (n <= MOST_CURVES_OF_SMALL_DATA)
        return shared + chains * (own + sequential_split)

    def columns_of_curves(self, curves: Curves) -> dict[str, Tensor]:
        is_gappy = has_gap(curves.values).long()
        return {"labels": torch.ones_like(is_gappy), "imputed": is_gappy}

    def calibrate(self, curves: Curves) -> Calibration:
        wanted = self.rank or directions.MOST_LEADING
        preliminary = preliminary_fit(curves.values, wanted, self.amplitude_power)
        available = len(preliminary.factors.variances)
        if (self.rank or 0) > available:
            raise InputError(f"rank is {self.rank}, but the curves vary in {available} directions")
        leading = self.rank or directions.leading_rank(preliminary)
        groups = None if self.rank else directions.gaussian_groups(preliminary, leading)
        axes = torch.eye(leading, dtype=torch.float64)
        if groups:
            axes = directions.separating_axes(groups, leading)
            groups = Groups(groups.points @ axes, groups.labels)
        axes = pad(axes, (0, 0, 0, available - len(axes)))
        calibration = Projection.calibrate(preliminary, axes, self.wavelet, self.energy_rank)
        points = Projection(calibration, self.wavelet).points(curves.values)
        prior = self._prior(len(curves), points.shape[1], axes.shape[1], groups)
        least_variance = torch.linalg.eigvalsh(prior["scale"])[0] / (prior["degrees"] + len(curves))
        return calibration | prior | {"sharpness": points.square().sum(1).max() / least_variance}

    def bind(
        self, curves: Curves, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> SubspaceSampler:
        return SubspaceSampler(self, self.wavelet, curves, calibration, device, dtype)

    def warm_start(
        self, problem: Problem, labels: Tensor, sampler: Any, generator: Generator
    ) -> Tensor:
        # Ψ is added to a cluster's sum of squares, and would swamp that of a subsample.
        return warmed_labels(problem, labels, sampler, generator, scaled=["scale"])

    def scan_cost(self, curves: Curves, calibration: Calibration) -> float | None:
        d = len(calibration["scale"]) if calibration else (self.rank or directions.MOST_LEADING) + 1
        gappy = footprint.curves_with_gaps(curves)
        if d > _MOST_FUSED_SCORES:
            return None
        return len(curves) * (1000 + 12 * d * d) + gappy * (1000 + 20 * d**3)

    def fuse(self, sampler: SubspaceSampler) -> FusedSampler:
        from torchfclust.models.subspace.fused import FusedSubspace

        return FusedSubspace(self, sampler)

    def _prior(self, n: int, d: int, rank: int, groups: Groups | None) -> dict[str, Tensor]:
        if self.degrees is not None and self.degrees < d:
            raise InputError(f"degrees must be at least {d} for {d} scores, not {self.degrees:g}")
        crowd, identity = max(n / _CURVES_AT_FULL_RESOLUTION, 1), torch.eye(d, dtype=torch.float64)
        mean_precision, degrees = _MEAN_PRECISION, d + 2.0
        is_wide = rank > directions.FEWEST_LEADING
        scale = crowd * (_SCALE_FOR_A_FOURTH_DIRECTION if is_wide else _SCALE) * identity
        if groups:
            pooled = torch.block_diag(groups.covariance, identity[rank:, rank:])
            mean_precision *= float((groups.covariance.logdet() / rank).exp())
            degrees += _POOLED_DEGREES * rank
            scale = (_POOLED_SCALE * crowd + _POOLED_DEGREES * rank) * pooled
        return {
            "mean_precision": identity.new_tensor(self.mean_precision or mean_precision),
            "degrees": identity.new_tensor(self.degrees or degrees),
            "scale": self.scale * identity if self.scale else scale,
        }

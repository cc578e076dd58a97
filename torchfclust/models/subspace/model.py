"""The subspace mixture's model.

For curve i in cluster k, with a point of d unit-variance scores:

    point_i ~ N(mean_k, covariance_k)
    mean_k ~ N(0, covariance_k / mean_precision)                      κ
    covariance_k ~ InverseWishart(degrees, scale)                     ν, Ψ
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Generator, Tensor

from torchfclust.bases.wavelet import WaveletBasis
from torchfclust.data import Curves
from torchfclust.data.tiles import has_gap
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, FusedSampler, Problem
from torchfclust.models.empirical.preliminary import MOST_SCORES
from torchfclust.models.mixture import footprint
from torchfclust.models.mixture.subsamples import warmed_labels
from torchfclust.models.subspace.calibration import calibrate, explain
from torchfclust.models.subspace.energy import bands_of
from torchfclust.models.subspace.posterior import SubspacePosterior
from torchfclust.models.subspace.projection import projection_of
from torchfclust.models.subspace.sampler import MOST_CURVES_OF_SMALL_DATA, SubspaceSampler
from torchfclust.models.subspace.settings import SubspaceSettings
from torchfclust.priors import Gamma

# A curve that moves costs the fused engine two factorisations, which past this size are slow.
_MOST_FUSED_SCORES = 32


@dataclass(frozen=True, kw_only=True)
class SubspaceMixture(SubspaceSettings):
    """Gaussian clusters, each with its own covariance, in a few principal scores.

    It suits curves that differ smoothly within a cluster, as most real ones do. None lets the data
    decide. `partition`, `concentration`, `discount` and `expected_clusters` choose the prior on
    partitions; see `MixtureModel`.

    Args:
        features: what the scores are taken from: "values", "scattering", "thresholds", those three
            "joined", or your own function or `nn.Module` from complete curves (n, m) to (n, ...).
            "auto" is "joined" where that shows more structure than Gaussian curves would, and
            "values" where it does not, or where one of the next three settings is given.
        rank: the number of principal scores.
        energy_rank: the number of scores for the values' energy, by level, beyond those.
        amplitude_power: each curve's distance from the median curve is raised to this power, at
            most 1, before the values' directions are found.
        wavelet: an orthogonal wavelet, by its PyWavelets name.
        mean_precision: κ, a cluster's covariance over that of its mean.
        degrees: ν, the inverse Wishart's degrees of freedom; at least the number of scores.
        scale: Ψ is this times the identity. A smaller scale finds more and tighter clusters.
    """

    name: ClassVar[str] = "subspace"
    report_package = __package__
    posterior_type = SubspacePosterior
    # In a few dimensions a cluster is cheap to open; this keeps a small Gaussian sample whole.
    default_concentration: ClassVar[Gamma] = Gamma(2.0, 40.0)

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
        slots, d = footprint.starting_slots(n), self._most_scores
        shared = n * (2 * m + 16 * d * d) + 32 * gappy * m
        own = footprint.partition_bytes(n) + 48 * slots * d * d + 16 * gappy * (slots + d * d)
        sequential_split = 12 * slots * n * (n <= MOST_CURVES_OF_SMALL_DATA)
        return shared + chains * (own + sequential_split)

    def columns_of_curves(self, curves: Curves) -> dict[str, Tensor]:
        is_gappy = has_gap(curves.values).long()
        return {"labels": torch.ones_like(is_gappy), "imputed": is_gappy}

    def calibrate(self, curves: Curves) -> Calibration:
        return calibrate(self, curves.values)

    def explain(self, calibration: Calibration) -> str:
        return explain(calibration)

    def bind(
        self, curves: Curves, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> SubspaceSampler:
        projection = projection_of(calibration, self.wavelet, device, self.feature_name)
        return SubspaceSampler(self, projection, curves, calibration, device, dtype)

    def warm_start(
        self, problem: Problem, labels: Tensor, sampler: Any, generator: Generator
    ) -> Tensor:
        # Ψ is added to a cluster's sum of squares, and would swamp that of a subsample.
        return warmed_labels(problem, labels, sampler, generator, ["scale"], by_curve=["scores"])

    def scan_cost(self, curves: Curves, calibration: Calibration) -> float | None:
        d = len(calibration["scale"]) if calibration else self._most_scores
        gappy = footprint.curves_with_gaps(curves)
        if d > _MOST_FUSED_SCORES:
            return None
        return len(curves) * (1000 + 12 * d * d) + gappy * (1000 + 20 * d**3)

    def fuse(self, sampler: SubspaceSampler) -> FusedSampler:
        from torchfclust.models.subspace.fused import FusedSubspace

        return FusedSubspace(self, sampler)

    @property
    def _most_scores(self) -> int:
        return (self.rank or MOST_SCORES) + 1

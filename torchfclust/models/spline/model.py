"""The spline mixture's settings, and the priors that it takes from the data.

For curve i in cluster k, with S_i the p natural cubic splines at its own points:

    y_i ~ N(S_i coefficients_i, variance_k I)
    coefficients_i ~ N(mean_k, variance_k · within)                   β₁ + β₂, Γ₂
    mean_k ~ N(0, variance_k · between)                               β₁, Γ₁
    variance_k ~ noise_prior
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch

from torchfclust.bases.spline import SplineBasis, separate_positions
from torchfclust.checks import flag, positive_number, whole_number
from torchfclust.data import Data, Profiles
from torchfclust.data.standardize import Units, some_rows
from torchfclust.errors import InputError
from torchfclust.interface import Calibration
from torchfclust.models.mixture import footprint
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.spline.covariance_prior import CovariancePrior, CovarianceSetting
from torchfclust.models.spline.design import Design, Points
from torchfclust.models.spline.preliminary import PreliminaryFit
from torchfclust.models.spline.sampler import SplineSampler
from torchfclust.priors import Gamma, InverseGamma, InverseWishart

_FEWEST_KNOTS, _MOST_KNOTS = 5, 20
_NOISE_SHAPE = 2.0
_PRELIMINARY_CURVES = 2000


@dataclass(frozen=True, kw_only=True)
class SplineMixture(MixtureModel[Data]):
    """Clusters of smooth curves, each of which departs from its cluster by a spline of its own.

    It takes `Curves`, or `Profiles` with as few as one point to a curve. None lets the data decide.
    `partition`, `concentration`, `discount` and `expected_clusters` choose the prior on partitions;
    see `MixtureModel`.

    Args:
        knots: their number, the two ends included, which is also that of the basis functions.
        between: Γ₁, the covariance of a cluster's mean coefficients over the noise variance.
            A number fixes it at that multiple of the identity, and an `InverseWishart` learns it.
        within: Γ₂, the same for a curve's departure from that mean.
        noise_prior: the prior of each cluster's noise variance, in the data's units.
        standardize: whether cluster means shrink towards the mean curve, or else towards zero.
    """

    name: ClassVar[str] = "spline"
    report_package = __package__
    takes_profiles: ClassVar[bool] = True
    # Many clusters with small effects mimic one with large effects; this favours the one.
    default_concentration: ClassVar[Gamma] = Gamma(2.0, 40.0)

    knots: int | None = None
    between: CovarianceSetting = None
    within: CovarianceSetting = None
    noise_prior: InverseGamma | None = None
    standardize: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        flag("standardize", self.standardize)
        if self.knots is not None:
            self._set(knots=whole_number("knots", self.knots, 2))
        for name in ("between", "within"):
            if not isinstance(value := getattr(self, name), InverseWishart | None):
                self._set(**{name: positive_number(f"{name}, unless an InverseWishart,", value)})
        if not isinstance(self.noise_prior, InverseGamma | None):
            raise InputError(f"noise_prior must be an InverseGamma, not {self.noise_prior!r}")

    def resolve(self, curves: Data) -> Self:
        if isinstance(curves, Profiles) and curves.is_multivariate:
            raise InputError(
                "SplineMixture takes one predictor and one response; NestedMixture takes several"
            )
        seen = ~curves.values.isnan()
        x = curves.x[seen] if isinstance(curves, Profiles) else curves.grid[seen.any(0)]
        distinct = len(separate_positions(x))
        usual = round(2 * math.sqrt(int(seen.count_nonzero()) / len(curves)))
        knots = self.knots or max(min(max(usual, _FEWEST_KNOTS), _MOST_KNOTS, distinct), 2)
        if knots > distinct:
            raise InputError(f"{knots} knots need as many positions, but the data have {distinct}")
        return replace(super().resolve(curves), knots=knots)

    def memory_needed(self, curves: Data, chains: int) -> int:
        assert self.knots is not None, "the model was not resolved"
        n, square = len(curves), self.knots**2
        # Curves at the same points share their matrices.
        copies = 9 if isinstance(curves, Profiles) or curves.n_missing else 3
        own = footprint.partition_bytes(n) + 8 * square * copies * n
        own += 64 * square * footprint.starting_slots(n)
        return 64 * curves.values.numel() + 8 * n * square + chains * own

    def calibrate(self, curves: Data) -> Calibration:
        assert self.knots is not None, "the model was not resolved"
        points = Points.of(curves)
        basis = SplineBasis.orthonormal_on(points.x, self.knots)
        level, scale = Units.of(points.y[:, None], centered=self.standardize)
        whole = Design.of(points._replace(y=(points.y - level) / scale), len(curves), basis)
        rows = some_rows(whole.points.nonzero(), _PRELIMINARY_CURVES)[:, 0]
        fit = PreliminaryFit.of(whole.of_curves(rows), centered=self.standardize)

        shape, rate = _NOISE_SHAPE, _NOISE_SHAPE * fit.noise
        if self.noise_prior:
            shape, rate = self.noise_prior.shape, self.noise_prior.rate / float(scale) ** 2
        noise = rate / shape
        # This centres the prior's precision. A smaller scale would reward splitting a cluster.
        within = (self.knots + 2) * fit.nearby / noise
        constant = torch.linalg.solve(basis.knot_values, level.expand(self.knots))
        return {
            "knots": basis.knots,
            "knot_values": basis.knot_values,
            "center": constant + scale * fit.center,
            "scale": scale,
            "noise_shape": scale.new_tensor(shape),
            "noise_rate": scale.new_tensor(rate),
            "nearby": fit.nearby,
            **CovariancePrior.of("between", self.between, fit.total / noise).entries("between"),
            **CovariancePrior.of("within", self.within, within).entries("within"),
        }

    def bind(
        self, curves: Data, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> SplineSampler:
        return SplineSampler(self, curves, calibration, device)

    def remarks(self) -> list[str]:
        return [f"The natural cubic splines have {self.knots} knots."]

"""The nested mixture's settings, and the priors that it takes from the data.

For point i of curve j, in cluster k, with z = (x, y):

    z_ij ~ Σ_l w_lk N(θ_lk, Σ_lk),   w_·k broken off a stick at Beta(1, atom_concentration)
    θ_lk ~ N(θ₀, Σ_lk / mean_precision),   Σ_lk ~ InverseWishart(degrees, degrees · Σ₀)

With common atoms, (θ_lk, Σ_lk) does not depend on k.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchfclust.checks import flag, non_negative_number, one_of, positive_number
from torchfclust.data import Data, Profiles, list_some
from torchfclust.data.observations import Observations
from torchfclust.data.profiles import grouped_order
from torchfclust.data.standardize import Units
from torchfclust.errors import InputError, notify
from torchfclust.interface import Calibration
from torchfclust.models.mixture.footprint import require_memory_to_estimate
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.nested.points.cells import Cells
from torchfclust.models.nested.points.chunks import best_width
from torchfclust.models.nested.points.ranges import narrow_curves, observations_of
from torchfclust.models.nested.points.resolution import default_resolution
from torchfclust.models.nested.posterior import NestedPosterior
from torchfclust.models.nested.priors.base_measure import BaseMeasure
from torchfclust.models.nested.priors.weights import CommonWeights, OwnWeights
from torchfclust.models.nested.sampler import NestedSampler
from torchfclust.priors import Gamma

# Keeps Σ₀₀ positive definite where a response is constant, or an exact line.
_RIDGE = 1e-4
_MOST_DIMENSIONS = 12
# Past this many standard deviations from zero, sums of squares lose the atoms' widths.
_FARTHEST_UNSTANDARDIZED = 1e4


@dataclass(frozen=True, kw_only=True)
class NestedMixture(MixtureModel[Data]):
    """Clusters of curves whose points (x, y) come from the same mixture of Gaussians.

    It takes `Profiles`, with a few predictors and responses, or `Curves`. One curve is enough.
    `partition`, `concentration`, `discount` and `expected_clusters` choose the prior on partitions
    of the curves; see `MixtureModel`.

    Args:
        atoms: "nested" gives each cluster Gaussians of its own; "common" shares them.
        atom_concentration: β, a number or a `Gamma` prior. More gives more Gaussians to a cluster.
        mean_precision: κ₀, a number or a `Gamma` prior.
        degrees: ν₀; by default one more than the predictors and responses together.
        covariance: a number fixes Σ₀ at that multiple of the identity; None learns it.
        covariance_degrees: γ, of the Wishart prior of Σ₀; by default as for `degrees`.
        center_variance: the prior covariance of θ₀ over that of the points; 0 fixes θ₀.
        resolution: differences in y below this, in its units, do not part curves; one number, or
            one for each response. By default it is measured, and is 0 for independent points.
        blur: whether an observation stands for a small cell around it, which repeated values need.
        standardize: whether each column is centred and scaled, or else θ₀₀ = 0 and Σ₀₀ = I.
    """

    name: ClassVar[str] = "nested"
    posterior_type = NestedPosterior
    report_package = __package__
    takes_profiles: ClassVar[bool] = True
    fewest_curves: ClassVar[int] = 1
    default_concentration: ClassVar[Gamma] = Gamma(3.0, 3.0)

    atoms: str = "nested"
    atom_concentration: float | Gamma = Gamma(3.0, 3.0)  # noqa: RUF009
    mean_precision: float | Gamma = Gamma(1.0, 100.0)  # noqa: RUF009
    degrees: float | None = None
    covariance: float | None = None
    covariance_degrees: float | None = None
    center_variance: float = 0.01
    resolution: float | tuple[float, ...] | None = None
    blur: bool = True
    standardize: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("atoms", self.atoms, ("nested", "common"))
        flag("blur", self.blur)
        flag("standardize", self.standardize)
        self._set(center_variance=non_negative_number("center_variance", self.center_variance))
        for name in ("atom_concentration", "mean_precision"):
            if not isinstance(value := getattr(self, name), Gamma):
                self._set(**{name: positive_number(f"{name}, unless a Gamma,", value)})
        for name in ("degrees", "covariance", "covariance_degrees"):
            if (value := getattr(self, name)) is not None:
                self._set(**{name: positive_number(name, value)})
        if isinstance(each := self.resolution, list | tuple):
            self._set(resolution=tuple(non_negative_number("resolution", r) for r in each))
        elif self.resolution is not None:
            self._set(resolution=non_negative_number("resolution", self.resolution))
        if self.covariance and self.covariance_degrees:
            raise InputError("covariance_degrees applies only where covariance is learned")

    def resolve(self, curves: Data) -> Self:
        require_memory_to_estimate(len(curves), curves.values.numel() // len(curves))
        observations = observations_of(curves)
        _check_observations(observations)
        d = observations.z.shape[1]
        for name in ("degrees", "covariance_degrees"):
            if (value := getattr(self, name)) is not None and value <= d - 1:
                raise InputError(f"{name} must be above {d - 1} for {d} columns, not {value:g}")
        resolution = self.resolution
        if resolution is None:
            resolution = default_resolution(curves, observations)
        if isinstance(resolution, tuple):
            if (given := len(resolution)) != (responses := d - observations.predictors):
                raise InputError(f"resolution has {given} numbers, for {responses} responses")
            resolution = resolution[0] if responses == 1 else resolution
        return replace(
            super().resolve(curves),
            degrees=self.degrees or d + 1.0,
            covariance_degrees=None if self.covariance else self.covariance_degrees or d + 1.0,
            resolution=resolution,
        )

    def calibrate(self, curves: Data) -> Calibration:
        observations = observations_of(curves)
        _point_out_flaws(curves, observations)
        units = [Units.of(column[:, None]) for column in observations.z.T]
        center, scale = torch.cat([u.center for u in units]), torch.stack([u.scale for u in units])
        standard = observations.standardized(center, scale)
        edges, blur = Cells.of(standard)
        covariance = identity = torch.eye(len(center), dtype=torch.float64)
        if self.standardize:
            covariance = standard.z.T @ standard.z / len(standard.z) + _RIDGE * identity
        elif (center.abs() > _FARTHEST_UNSTANDARDIZED * scale).any():
            raise InputError("the data lie too far from zero for standardize=False: centre them")
        else:
            edges, blur = center[:, None] + scale[:, None] * edges, scale[:, None].square() * blur
            center, scale = 0 * center, torch.ones_like(scale)
        coarse = torch.zeros_like(scale)
        coarse[observations.predictors :] = scale.new_tensor(self.resolution)
        coarse = (coarse / scale).square()
        blur = blur * self.blur + coarse[:, None]
        return {
            "center": center,
            "scale": scale,
            "covariance": covariance,
            "cell_edges": edges,
            "blur": blur,
            "coarse": coarse,
            "predictors": torch.tensor(observations.predictors),
            "chunk_width": best_width(observations.curve.bincount(minlength=len(curves))),
            "sharpness": _sharpness(observations.standardized(center, scale), blur.amin(1)),
        }

    def base_measure(self, calibration: Calibration, device: torch.device) -> BaseMeasure:
        assert self.degrees is not None, "the model was not resolved"
        return BaseMeasure(
            calibration["covariance"].to(device),
            self.center_variance,
            self.covariance_degrees,
            self.covariance,
            self.mean_precision,
            self.degrees,
            int(calibration["predictors"]),
        )

    def bind(
        self, curves: Data, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> NestedSampler:
        priors = self.base_measure(calibration, device), self.atom_concentration
        weights = CommonWeights if self.atoms == "common" else OwnWeights
        return NestedSampler(self, curves, calibration, device, dtype, *priors, weights)

    def memory_needed(self, curves: Data, chains: int) -> int:
        points, d = curves.values.numel(), 2
        if isinstance(curves, Profiles):
            points, d = len(curves.x), curves.x[0].numel() + curves.y[0].numel()
        return 8 * points * ((3 + chains) * (d + 1) ** 2 + 32 * chains)

    def remarks(self) -> list[str]:
        own = "Each cluster has its own Gaussians."
        remarks = ["The clusters share their Gaussians." if self.atoms == "common" else own]
        sizes = self.resolution if isinstance(self.resolution, tuple) else (self.resolution,)
        if any(sizes):
            remarks.append(
                f"Differences in y below about {', '.join(f'{size:g}' for size in sizes)} do not "
                "part curves; a smaller resolution gives more clusters."
            )
        return remarks


def _check_observations(observations: Observations) -> None:
    z, p = observations.z, observations.predictors
    if not len(z):
        raise InputError("no observation has all of its responses")
    if (d := z.shape[1]) > _MOST_DIMENSIONS:
        most = _MOST_DIMENSIONS
        raise InputError(f"NestedMixture takes {most} predictors and responses in all, not {d}")
    for column in (z[:, :p] == z[0, :p]).all(0).nonzero()[:1, 0].tolist():
        raise InputError(f"predictor {column + 1} has the same value in every observation")


def _point_out_flaws(curves: Data, observations: Observations) -> None:
    missing = Observations.every(curves).z[:, observations.predictors :].isnan()
    if partial := int((missing.any(1) & ~missing.all(1)).sum()):
        notify(f"{partial:,} observations lack some of their responses, so the fit leaves them out")
    narrow = narrow_curves(observations, len(curves)).nonzero()[:, 0].tolist()
    if narrow:
        notify(
            f"{len(narrow):,} of the curves cover only part of the range of x: "
            f"{list_some([curves.ids[row] for row in narrow])}. NestedMixture clusters the joint "
            "density of x and y, so it may set them apart even if their shapes agree with the "
            "others'; cut the curves to one range, or use SplineMixture"
        )


def _sharpness(observations: Observations, blur: Tensor) -> Tensor:
    """The largest squared norm over the least noise variance, judged by second differences."""
    ordered = observations.select(grouped_order(observations.curve, observations.z[:, 0]))
    bends = ordered.z[:, observations.predictors :].diff(2, dim=0).square()
    noise = bends.kthvalue(1 + len(bends) // 4, 0).values if len(bends) else 0.0
    least = (noise + blur[observations.predictors :]).min()
    return observations.z.square().sum(1).max() / least.clamp(min=1e-12)

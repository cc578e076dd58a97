"""Each curve's distance from the median curve, and two ways to keep the largest in check."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfclust.data.standardize import fill_gaps
from torchfclust.data.tiles import map_tiles, row_tiles

# Directions are fitted with no curve farther out than this many times where nine in ten lie.
_FAR = 4.0
_SMALLEST_RADIUS, _LARGEST_RADIUS = 1e-3, 1e3
# Within these, no square that matters to a norm overflows or vanishes.
_SAFE_NORMS = 1e-140, 1e140


class Amplitude(NamedTuple):
    """A curve at `radius` times r from the `center` (m,) is moved to distance r ** `power`."""

    center: Tensor
    radius: Tensor
    power: Tensor

    @classmethod
    def fit(cls, values: Tensor, power: float) -> "Amplitude":
        medians = map_tiles(lambda points: points.nanmedian(1).values, row_tiles(values.T))
        center = fill_gaps(medians[None])[0]
        radii = _radii(values - center)
        # Most curves may be copies of the centre, to within rounding.
        radii = radii[radii > 1e-14 * center.abs().max()]
        radius = radii.median() if len(radii) else center.new_ones(())
        return cls(center, radius, torch.tensor(power, dtype=torch.float64))

    def rescale(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The curves' deviations (n, m) from the centre times a factor, and that factor (n, 1)."""
        deviations = values - self.center
        r = (_radii(deviations) / self.radius).nan_to_num(1.0).clamp(min=_SMALLEST_RADIUS)
        factor = (r.clamp(max=_LARGEST_RADIUS) ** self.power / (r * self.radius))[:, None]
        return deviations.mul_(factor), factor


def winsorized(deviations: Tensor) -> Tensor:
    """With the far curves (n, m) drawn in. They keep a direction, and cannot tilt the others."""
    radii = _radii(deviations)
    limit = _FAR * radii.quantile(0.9, interpolation="lower")
    if limit == 0 or radii.max() <= limit:
        return deviations
    return deviations * (limit / radii).clamp(max=1)[:, None]


def _radii(deviations: Tensor) -> Tensor:
    """(n,) the root mean square of each curve's observed points."""
    norms = torch.linalg.vector_norm(deviations, dim=1)
    awkward = norms.clamp(*_SAFE_NORMS) != norms  # gaps too, which make a norm NaN
    radii = norms / deviations.shape[1] ** 0.5
    if awkward.any():
        # Dividing by each curve's peak first keeps the squares from overflowing.
        own = deviations[awkward]
        peak = own.nan_to_num(0.0).abs().amax(1).clamp(min=1e-300)
        radii[awkward] = peak * (own / peak[:, None]).square().nanmean(1).sqrt()
    return radii

"""Even out the curves' amplitudes, where they vary more than a Gaussian's would.

Otherwise a few large curves dominate the principal directions, and each needs its own cluster.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.data.standardize import fill_gaps
from torchfclust.data.tiles import count_gaps, map_tiles, row_tiles
from torchfclust.models.empirical.spectrum import Spectrum

# A curve this many times farther out than nine in ten of them is left out of the preliminary fit.
_FAR = 4.0
_SMALLEST_RADIUS, _LARGEST_RADIUS = 1e-3, 1e3
_SURROGATES = 2000
# Within these, no square that matters to a norm overflows or vanishes.
_SAFE_NORMS = 1e-140, 1e140
# Sampling error alone gives estimated powers down to about this, so larger ones are taken as 1.
_NEGLIGIBLE_ABOVE = 0.9


class Amplitude(NamedTuple):
    """A curve at `radius` times r from the `center` (m,) is moved to distance r ** `power`."""

    center: Tensor
    radius: Tensor
    power: Tensor

    @classmethod
    def fit(cls, values: Tensor, power: float | None) -> "Amplitude":
        """By default, the power that gives the radii the upper tail of a Gaussian's."""
        center = fill_gaps(values.nanmean(0, keepdim=True))[0]
        deviations = values - center
        radii = _radii(deviations)
        median = radii.median()
        radius = median if median > 1e-6 * radii.max() else radii.max()
        radius = radius if radius > 1e-14 * center.abs().max() else torch.ones_like(radius)
        if power is None:
            power = _gaussian_power(deviations.div_(radius), radii / radius)
        return cls(center, radius, torch.tensor(power, dtype=torch.float64))

    def rescale(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The curves' deviations (n, m) from the centre times a factor, and that factor (n, 1)."""
        deviations = values - self.center
        r = (_radii(deviations) / self.radius).nan_to_num(1.0).clamp(min=_SMALLEST_RADIUS)
        factor = (r.clamp(max=_LARGEST_RADIUS) ** self.power / (r * self.radius))[:, None]
        return deviations.mul_(factor), factor


def typical_rows(values: Tensor) -> Tensor:
    """The curves that are neither far out nor mostly missing, unless too few would be left."""
    observed = values.shape[1] - count_gaps(values)
    values = _kept(values, (observed > 0) & (4 * observed >= observed[observed > 0].median()))
    center = map_tiles(lambda points: points.nanmedian(1).values, row_tiles(values.T))
    radii = map_tiles(lambda tile: _radii(tile - center), row_tiles(values))
    usual = radii.quantile(0.9, interpolation="lower")
    return _kept(values, radii <= _FAR * usual) if usual > 0 else values


def surrogates(complete: Tensor, count: int) -> Iterator[Tensor]:
    """Gaussian curves (count, m) with the mean and covariance of these (n, m), in tiles."""
    mean = complete.mean(0)
    root = (complete - mean).div_(len(complete) ** 0.5)
    weights = random.normal((count, len(complete)), complete, random.seeded(0))
    return (torch.addmm(mean, tile, root) for tile in weights.split(len(complete)))


def _kept(values: Tensor, is_kept: Tensor) -> Tensor:
    return values if is_kept.all() else values[is_kept]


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


def _gaussian_power(deviations: Tensor, radii: Tensor) -> float:
    def upper_tail(squared_radii: Tensor) -> float:
        return float((squared_radii.quantile(0.95) / squared_radii.median()).log())

    variances = Spectrum(fill_gaps(deviations)).squares
    draws = random.normal((_SURROGATES, len(variances)), variances, random.seeded(0))
    expected, found = upper_tail(draws.square() @ variances), upper_tail(radii**2)
    return expected / found if 0 < expected < _NEGLIGIBLE_ABOVE * found < torch.inf else 1.0

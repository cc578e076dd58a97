"""Even out the curves' amplitudes, where they vary more than a Gaussian's would.

A few large curves otherwise own the principal directions, and each needs a cluster of its own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.models.pilot.rough import fill_gaps

# A curve this many times farther out than nine in ten of them has no say in the pilot.
_FAR = 4.0
_SMALLEST_RADIUS, _LARGEST_RADIUS = 1e-3, 1e3
_SURROGATES = 2000
# Sampling error alone gives powers down to about this.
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
        radii = _radii(values - center)
        median = radii.median()
        radius = median if median > 1e-6 * radii.max() else radii.max()
        radius = radius if radius > 1e-14 * center.abs().max() else torch.ones_like(radius)
        if power is None:
            power = _gaussian_power((values - center) / radius)
        return cls(center, radius, torch.tensor(power, dtype=torch.float64))

    def factor(self, values: Tensor) -> Tensor:
        """What each curve's deviation from the centre is multiplied by, (n, 1)."""
        r = (_radii(values - self.center) / self.radius).nan_to_num(1.0).clamp(min=_SMALLEST_RADIUS)
        return (r.clamp(max=_LARGEST_RADIUS) ** self.power / (r * self.radius))[:, None]

    def temper(self, values: Tensor) -> Tensor:
        return (values - self.center) * self.factor(values)


def typical_rows(values: Tensor) -> Tensor:
    """The curves that are neither far out nor mostly missing, unless too few would be left."""
    observed = (~values.isnan()).sum(1)
    values = values[(observed > 0) & (4 * observed >= observed[observed > 0].median())]
    radii = _radii(values - values.nanmedian(0).values)
    usual = radii.quantile(0.9, interpolation="lower")
    return values[radii <= _FAR * usual] if usual > 0 else values


def surrogates(complete: Tensor, count: int) -> Tensor:
    """Gaussian curves (count, m) with the mean and covariance of these (n, m)."""
    mean = complete.mean(0)
    weights = random.normal((count, len(complete)), complete, random.seeded(0))
    return mean + weights @ (complete - mean) / len(complete) ** 0.5


def _radii(deviations: Tensor) -> Tensor:
    # Dividing by each curve's peak first keeps the squares from overflowing.
    peak = deviations.nan_to_num(0.0).abs().amax(1).clamp(min=1e-300)
    return peak * (deviations / peak[:, None]).square().nanmean(1).sqrt()


def _gaussian_power(deviations: Tensor) -> float:
    def upper_tail(squared_radii: Tensor) -> float:
        return float((squared_radii.quantile(0.95) / squared_radii.median()).log())

    variances = torch.linalg.svdvals(fill_gaps(deviations)).square()
    draws = random.normal((_SURROGATES, len(variances)), variances, random.seeded(0))
    expected, found = upper_tail(draws.square() @ variances), upper_tail(_radii(deviations) ** 2)
    return expected / found if 0 < expected < _NEGLIGIBLE_ABOVE * found < torch.inf else 1.0

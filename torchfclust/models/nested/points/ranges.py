"""Curves that cover only part of the range of x, and that a joint density will set apart for it.

A curve's gaps are measured by counting the observations that fall in them, of the curves that cover
the range best. Counting those of all curves would fail where most of the curves are narrow.
"""

import torch
from torch import Tensor

from torchfclust.data.observations import Observations
from torchfclust.data.profiles import grouped_order
from torchfclust.interface import estimated_once

_FALSE_ALARMS = 0.01
# A curve that misses less than this share of the observations gains too little by standing apart.
_LEAST_MISSED = 0.15
_BEST_SHARE = 0.2

observations_of = estimated_once(Observations.of)


@estimated_once
def narrow_curves(observations: Observations, n: int) -> Tensor:
    """(n,) whether each has a gap, in some predictor, that is too wide to be chance."""
    sizes = observations.curve.bincount(minlength=n).double()
    narrow = torch.zeros(n, dtype=torch.bool)
    for column in observations.z.T[: observations.predictors]:
        order = grouped_order(observations.curve, column)
        curve, x = observations.curve[order], column[order]
        widest = _widest_gap(curve, x - x.min(), x - x.min(), x.max() - x.min(), n)
        best = widest.masked_fill(sizes == 0, torch.inf).argsort()[: 1 + int(_BEST_SHARE * n)]
        usual = x[torch.isin(curve, best)].sort().values
        below, through = (torch.searchsorted(usual, x, right=side) for side in (False, True))
        total = sizes.new_tensor(len(usual))
        missed = _widest_gap(curve, below.double(), through.double(), total, n)
        log_chance = _log_orders(total - missed, sizes) - _log_orders(total, sizes)
        chance = (sizes + 1) * log_chance.exp()
        narrow |= (sizes > 1) & (missed > _LEAST_MISSED * total) & (chance * n < _FALSE_ALARMS)
    return narrow


def _widest_gap(curve: Tensor, starts: Tensor, stops: Tensor, length: Tensor, n: int) -> Tensor:
    """(n,) between a curve's points, which are in order, or else beyond its two ends together."""
    first, last = (
        starts.new_zeros(n).scatter_reduce_(0, curve, side, end, include_self=False)
        for side, end in ((starts, "amin"), (stops, "amax"))
    )
    holes = (starts[1:] - stops[:-1]) * (curve.diff() == 0)
    return (first + length - last).scatter_reduce_(0, curve[1:], holes, "amax")


def _log_orders(some: Tensor, others: Tensor) -> Tensor:
    """The log of the number of ways to interleave two sets of so many points."""
    return (some + others + 1).lgamma() - (some + 1).lgamma() - (others + 1).lgamma()

"""Curves that cover only part of the range of x, and that a joint density will set apart for it."""

import torch
from scipy.special import betainc
from torch import Tensor

from torchfclust.models.nested.readings import Readings

_FALSE_ALARMS = 0.01
# A curve that spans more than this share of all the readings gains too little by standing apart.
_WIDE_ENOUGH = 0.85


def narrow_curves(readings: Readings, n: int) -> Tensor:
    """(n,) whether each spans too few of the readings, in some predictor, for that to be chance."""
    sizes = readings.curve.bincount(minlength=n).double()
    narrow = torch.zeros(n, dtype=torch.bool)
    for x in readings.z.T[: readings.predictors].contiguous():
        low, high = (
            x.new_zeros(n).scatter_reduce_(0, readings.curve, x, end, include_self=False)
            for end in ("amin", "amax")
        )
        pooled = x.sort().values
        covered = torch.searchsorted(pooled, high, right=True) - torch.searchsorted(pooled, low)
        share = covered.double() / len(x)
        # The range of s uniform draws is Beta(s − 1, 2).
        chance = torch.from_numpy(betainc((sizes - 1).clamp(min=1).numpy(), 2, share.numpy()))
        narrow |= (sizes > 1) & (share < _WIDE_ENOUGH) & (chance * n < _FALSE_ALARMS)
    return narrow

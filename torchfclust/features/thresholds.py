"""The share of x for which a filtered curve is above a threshold, for many small filters.

The filters are those of MiniRocket (Dempster, Schmidt and Webb 2021): nine taps that sum to zero,
spread out by a dilation. A share says how often a local pattern occurs, wherever that is.
"""

from functools import lru_cache
from itertools import combinations

import torch
from torch import Tensor

from torchfclust import random

_TAPS, _DILATIONS, _FILTERS = 9, 8, 28
_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
# A long curve's shares are estimated at this many positions.
_MOST_POSITIONS = 256
# Each step is a ramp of this width, in ranges of the thresholds. On a flat stretch a sharp step
# would count rounding errors, and it has no gradient.
_RAMP = 0.01


def filter_quantiles(values: Tensor) -> Tensor:
    """Thresholds (quantile, filter), from the filters' output on some curves (n, m)."""
    ordered = _filtered(values).transpose(0, 1).flatten(1).sort(1).values
    return ordered[:, [int(share * ordered.shape[1]) for share in _QUANTILES]].T.contiguous()


def threshold_shares(values: Tensor, thresholds: Tensor) -> Tensor:
    """The shares (n, quantile × filter) of curves (n, m), given `filter_quantiles`."""
    ranges = thresholds[-1] - thresholds[0]
    width = _RAMP * ranges.clamp(min=_RAMP * ranges.amax()) + torch.finfo(values.dtype).eps
    scaled = _filtered(values) / width[:, None]
    above = ((scaled - each[:, None]).clamp(-0.5, 0.5).mean(2) for each in thresholds / width)
    return torch.cat(list(above), 1) + 0.5


def _filtered(values: Tensor) -> Tensor:
    """(n, filter, position)"""
    taps, weights = _filters(values.shape[1])
    return (weights.to(values) @ values[:, taps.to(values.device)]).flatten(1, 2)


@lru_cache(maxsize=4)
@torch.inference_mode(False)
def _filters(m: int) -> tuple[Tensor, Tensor]:
    """The points (dilation, tap, position) that are read, and weights (dilation, filter, tap)."""
    generator, count = random.seeded(0), min(m, _MOST_POSITIONS)
    # Evenly spaced positions could fall in step with a period of the curves.
    jitter = torch.rand(count, generator=generator) * (m > count)
    positions = ((torch.arange(count) + jitter).double() * m / count).long()
    dilations = (max((m - 1) / (_TAPS - 1), 1) ** torch.linspace(0, 1, _DILATIONS)).long()
    offsets = dilations[:, None] * (torch.arange(_TAPS) - _TAPS // 2)
    raised = torch.tensor(list(combinations(range(_TAPS), 3)))
    patterns = torch.full((len(raised), _TAPS), -1.0).scatter_(1, raised, 2.0)
    chosen = torch.rand(_DILATIONS, len(patterns), generator=generator).argsort(1)[:, :_FILTERS]
    return (offsets[..., None] + positions).clamp(0, m - 1), patterns[chosen]

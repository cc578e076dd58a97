"""How far each observation z = (x, y) is blurred.

A mixture on the joint density can shrink an atom onto one repeated x, or onto a constant y, and
its likelihood then has no bound. So an observation stands for a small uniform cell. In x it is as
wide as the usual gap there between a curve's observations, and in y as the step of y's rounding.
The cell does not depend on the observation's own curve, or sparse curves would favour wide atoms.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfclust.data.observations import Observations
from torchfclust.data.profiles import grouped_order

# In standardised units: the blur of a response that shows no rounding.
_LEAST_BLUR = 1e-3
# Differences below this, in standardised units, are rounding in the arithmetic.
_SAME = 1e-9
_STRETCHES = 32


class Cells(NamedTuple):
    """Each column is cut at `edges` (d, stretch − 1), and blurred by `variances` (d, stretch)."""

    edges: Tensor
    variances: Tensor

    @classmethod
    def of(cls, observations: Observations) -> "Cells":
        """For standardised observations."""
        curve, z, p = observations
        edges = z.sort(0).values[torch.arange(1, _STRETCHES) * len(z) // _STRETCHES].T.contiguous()
        steps = [_usual_gaps(curve, z[:, i].contiguous(), edges[i]) for i in range(p)]
        steps += [z.new_full((_STRETCHES,), _rounding_step(y)) for y in z.T[p:]]
        return cls(edges, torch.stack(steps).square() / 12 + _LEAST_BLUR**2)

    def blur(self, z: Tensor) -> Tensor:
        """(point, d) variances."""
        return self.variances.gather(1, torch.searchsorted(self.edges, z.T.contiguous())).T


def _nearest_gap(curve: Tensor, x: Tensor) -> Tensor:
    """(point,) to the nearest other value in the same curve; infinite if there is none."""
    order = grouped_order(curve, x)
    steps = x[order].diff().masked_fill(curve[order].diff() != 0, torch.inf)
    is_new = steps > _SAME
    gaps = pad(steps[is_new], (1, 1), value=torch.inf)
    value = pad(is_new.cumsum(0), (1, 0))[: len(x)]
    return torch.empty_like(x).scatter_(0, order, gaps[:-1].minimum(gaps[1:])[value])


def _usual_gaps(curve: Tensor, x: Tensor, edges: Tensor) -> Tensor:
    """(stretch,) medians. If no curve has two values of x, the gaps are between the curves."""
    gaps, stretch = _nearest_gap(curve, x), torch.searchsorted(edges, x)
    if not gaps.isfinite().any():
        gaps = _nearest_gap(torch.zeros_like(curve), x)
    gaps = gaps.masked_fill(gaps.isinf(), torch.nan)
    medians = torch.stack([gaps[stretch == each].nanmedian() for each in range(_STRETCHES)])
    return medians.where(medians.isfinite(), gaps.nanmedian()).nan_to_num(0.0)


def _rounding_step(y: Tensor) -> float:
    """The least gap between values, if it recurs often enough to show rounding; or else 0."""
    gaps = y.unique().diff()
    gaps = gaps[gaps > _SAME]
    return float(gaps.min()) if len(gaps) and (gaps < 1.5 * gaps.min()).sum() > 2 else 0.0

"""The observations as one list of points z = (x, y), and how far each is blurred.

A mixture on the joint density can shrink an atom onto one repeated x, or onto a constant y, and
its likelihood then has no bound. So a reading stands for a small uniform cell: in x, as wide as
the usual gap there between one curve's readings; in y, as wide as the step to which y was rounded.
The cell does not depend on the reading's own curve, or sparse curves would favour wide atoms.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfclust.data import Data, Profiles
from torchfclust.data.profiles import grouped_order

# In standardised units: the blur of a response that has no step.
_LEAST_BLUR = 1e-3
# Differences below this, in standardised units, are rounding in the arithmetic.
_SAME = 1e-9
_STRETCHES = 32


class Readings(NamedTuple):
    """Each point's curve (point,) and its z (point, d), whose first columns are the predictors."""

    curve: Tensor
    z: Tensor
    predictors: int

    @classmethod
    def every(cls, curves: Data) -> "Readings":
        """In the order of the curves' values, with NaN where a response is missing."""
        if isinstance(curves, Profiles):
            curve, x, y = curves.curve, curves.x, curves.y
        else:
            n, m = curves.values.shape
            curve, x, y = torch.arange(n * m) // m, curves.grid.repeat(n), curves.values.flatten()
        return cls(curve, torch.column_stack([x, y]), x[0].numel())

    @classmethod
    def of(cls, curves: Data) -> "Readings":
        """The complete points, curve by curve."""
        every = cls.every(curves)
        complete = (~every.z.isnan().any(1)).nonzero()[:, 0]
        return every.select(complete[every.curve[complete].argsort(stable=True)])

    def select(self, rows: Tensor) -> "Readings":
        return Readings(self.curve[rows], self.z[rows], self.predictors)

    def standardized(self, center: Tensor, scale: Tensor) -> "Readings":
        return self._replace(z=(self.z - center) / scale)


class Cells(NamedTuple):
    """Each column is cut at `edges` (d, stretch − 1), and blurred by `variances` (d, stretch)."""

    edges: Tensor
    variances: Tensor

    @classmethod
    def of(cls, readings: Readings) -> "Cells":
        """For standardised readings."""
        curve, z, p = readings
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
    """The least gap between values, if it comes often enough to be a step and not a level."""
    gaps = y.unique().diff()
    gaps = gaps[gaps > _SAME]
    return float(gaps.min()) if len(gaps) and (gaps < 1.5 * gaps.min()).sum() > 2 else 0.0

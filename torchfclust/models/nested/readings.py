"""The observations as one list of points z = (x, y), and how far each is blurred.

A mixture on the joint density can shrink an atom onto one repeated x, or onto a constant y, and
its likelihood then has no bound. So a reading stands for a small uniform cell: in x, as wide as
the gap to its curve's nearest other x; in y, as wide as the step to which y was rounded.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfclust.data import Data, Profiles

# In standardised units: the blur of a response that has no step.
_LEAST_BLUR = 1e-3
# Differences below this, in standardised units, are rounding in the arithmetic.
_SAME = 1e-9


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

    def usual_blur(self) -> Tensor:
        """(d,) variances: of a predictor where its curve has no other value, and of a response."""
        steps = [_usual_gap(self.curve, x) for x in self.z.T[: self.predictors]]
        steps += [_rounding_step(y) for y in self.z.T[self.predictors :]]
        return torch.tensor(steps, dtype=torch.float64).square() / 12 + _LEAST_BLUR**2

    def blur(self, usual: Tensor) -> Tensor:
        """(point, d) variances. Where `usual` is zero there is no blur."""
        variances = usual.repeat(len(self.z), 1)
        for column in usual[: self.predictors].nonzero()[:, 0].tolist():
            own = _nearest_gap(self.curve, self.z[:, column]).square() / 12 + _LEAST_BLUR**2
            variances[:, column] = own.where(own.isfinite(), usual[column])
        return variances


def _nearest_gap(curve: Tensor, x: Tensor) -> Tensor:
    """(point,) to the nearest other value in the same curve; infinite if there is none."""
    order = x.argsort(stable=True)
    order = order[curve[order].argsort(stable=True)]
    steps = x[order].diff().masked_fill(curve[order].diff() != 0, torch.inf)
    is_new = steps > _SAME
    gaps = pad(steps[is_new], (1, 1), value=torch.inf)
    value = pad(is_new.cumsum(0), (1, 0))[: len(x)]
    return torch.empty_like(x).scatter_(0, order, gaps[:-1].minimum(gaps[1:])[value])


def _usual_gap(curve: Tensor, x: Tensor) -> float:
    for gaps in (_nearest_gap(curve, x), _nearest_gap(torch.zeros_like(curve), x)):
        if gaps.isfinite().any():
            return float(gaps[gaps.isfinite()].median())
    return 0.0


def _rounding_step(y: Tensor) -> float:
    """The least gap between values, if it comes often enough to be a step and not a level."""
    gaps = y.unique().diff()
    gaps = gaps[gaps > _SAME]
    return float(gaps.min()) if len(gaps) and (gaps < 1.5 * gaps.min()).sum() > 2 else 0.0

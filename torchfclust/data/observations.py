"""Curves of either container as one list of points z = (x, y)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfclust.data.convert import Data
from torchfclust.data.profiles import Profiles


class Observations(NamedTuple):
    """Each point's curve (point,) and its z (point, d), whose first columns are the predictors."""

    curve: Tensor
    z: Tensor
    predictors: int

    @classmethod
    def every(cls, curves: Data) -> "Observations":
        """Every point, in the order of the curves' values, with NaN where a response is missing."""
        if isinstance(curves, Profiles):
            curve, x, y = curves.curve, curves.x, curves.y
        else:
            n, m = curves.values.shape
            curve, x, y = torch.arange(n * m) // m, curves.grid.repeat(n), curves.values.flatten()
        return cls(curve, torch.column_stack([x, y]), x[0].numel())

    @classmethod
    def of(cls, curves: Data) -> "Observations":
        """The complete points, curve by curve."""
        every = cls.every(curves)
        complete = (~every.z.isnan().any(1)).nonzero()[:, 0]
        return every.select(complete[every.curve[complete].argsort(stable=True)])

    def select(self, rows: Tensor) -> "Observations":
        return Observations(self.curve[rows], self.z[rows], self.predictors)

    def standardized(self, center: Tensor, scale: Tensor) -> "Observations":
        return self._replace(z=(self.z - center) / scale)

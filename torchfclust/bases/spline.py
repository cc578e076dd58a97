"""Natural cubic splines, with knots at quantiles of the observed positions."""

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

# Positions closer than this share of the range differ only by rounding.
_SAME_POSITION = 1e-6


def separate_positions(x: Tensor) -> Tensor:
    """The sorted positions without near copies, such as 0.3 and 0.1 + 0.2, unstable as knots."""
    distinct = x.unique()
    gaps = distinct.diff(prepend=distinct.new_full((1,), -torch.inf))
    return distinct[gaps > _SAME_POSITION * (distinct[-1] - distinct[0])]


class SplineBasis:
    """p functions that are cubic between the knots (p,) and straight beyond them.

    Args:
        knot_values: (p, p) each function's values, in a column, at the knots.
    """

    def __init__(self, knots: Tensor, knot_values: Tensor) -> None:
        self.knots, self.knot_values = knots, knot_values
        self._spline = CubicSpline(knots.numpy(), knot_values.numpy(), bc_type="natural")

    @classmethod
    def orthonormal_on(cls, x: Tensor, size: int) -> "SplineBasis":
        """`size` functions that are orthonormal over x, which needs that many distinct values."""
        distinct, times = x.unique(return_counts=True)
        quantiles = np.linspace(0, 1, size)
        knots = torch.from_numpy(np.quantile(separate_positions(x).numpy(), quantiles))
        cardinal = cls(knots, torch.eye(size, dtype=torch.float64))(distinct)
        triangle = torch.linalg.qr(cardinal * (times / len(x)).sqrt()[:, None], mode="r").R
        return cls(knots, torch.linalg.inv(triangle))

    def __len__(self) -> int:
        return len(self.knots)

    def __call__(self, x: Tensor) -> Tensor:
        """(point, p) the functions at positions (point,), on the CPU."""
        inside = x.clamp(self.knots[0], self.knots[-1]).numpy()
        beyond = (x.numpy() - inside)[:, None]
        return torch.from_numpy(self._spline(inside) + beyond * self._spline(inside, 1))

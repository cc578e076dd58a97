"""The curves as regressions on the spline basis, and what that says of their own coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.bases import SplineBasis
from torchfclust.data import Data, Profiles
from torchfclust.kernels.linalg import cholesky, log_determinant
from torchfclust.kernels.regression import Terms

_TILE_VALUES = 2**22


class Points(NamedTuple):
    """Observations in a row: each one's curve, position and value. `y` may lead with chains."""

    curve: Tensor
    x: Tensor
    y: Tensor

    @classmethod
    def of(cls, data: Data, *, missing: bool = False) -> "Points":
        """The observed points, or else the missing ones."""
        chosen = data.values.isnan() == missing
        if isinstance(data, Profiles):
            return cls(data.curve[chosen], data.x[chosen], data.y[chosen])
        curve, column = chosen.nonzero().T
        return cls(curve, data.grid[column], data.values[chosen])

    def tiles(self, width: int) -> Iterator["Points"]:
        height = max(1, _TILE_VALUES // width)
        return map(Points, *(part.split(height, -1) for part in self))


class Design(NamedTuple):
    """With S a curve's basis functions at its points: S'S, S'y, y'y and the number of points.

    `gram` is (n, p, p), or (1, p, p) if all the curves have the same points. `moment` (n, p) and
    `squares` (n,) may lead with chains.
    """

    gram: Tensor
    moment: Tensor
    squares: Tensor
    points: Tensor

    @classmethod
    def of(cls, points: Points, n: int, basis: SplineBasis) -> "Design":
        p, y = len(basis), points.y
        gram, moment = y.new_zeros(n, p, p), y.new_zeros(*y.shape[:-1], n, p)
        for tile in points.tiles(p * p):
            functions = basis(tile.x)
            gram.index_add_(0, tile.curve, functions[:, :, None] * functions[:, None])
            moment.index_add_(-2, tile.curve, tile.y[..., None] * functions)
        squares = y.new_zeros(moment.shape[:-1]).index_add_(-1, points.curve, y.square())
        gram = gram[:1] if (gram == gram[0]).all() else gram
        return cls(gram, moment, squares, points.curve.bincount(minlength=n).double())

    def to(self, device: torch.device) -> "Design":
        return Design(*(part.to(device) for part in self))

    def residual_squares(self, coefficients: Tensor) -> Tensor:
        """(chain, n) about the splines with these coefficients (chain, n, p)."""
        pull = _apply(self.gram, coefficients) - 2 * self.moment
        return (self.squares + (pull * coefficients).sum(-1)).clamp(min=0)


class Effects:
    """Each curve's departure from its cluster, whose covariance over the noise is `within`."""

    def __init__(self, design: Design, within: Tensor) -> None:
        self._design, root = design, cholesky(within)[:, None]
        identity = torch.eye(within.shape[-1], dtype=within.dtype, device=within.device)
        factor = cholesky(identity + root.mT @ design.gram @ root)
        # An effect's posterior covariance over the noise is spread' spread.
        self._spread = torch.linalg.solve_triangular(factor, root.mT, upper=False)
        self._volume = log_determinant(factor)

    def integrated(self) -> Tensor:
        """`Regression`'s features (chain, n, feature), with the effects integrated out."""
        gram, moment, squares, points = self._design
        reach, explained = self._spread @ gram, _apply(self._spread, moment)
        return Terms(
            linear=moment - _apply(reach.mT, explained),
            quadratic=gram - reach.mT @ reach,
            squares=squares - explained.square().sum(-1),
            points=points,
            volume=self._volume,
            curves=torch.ones_like(points),
        ).packed()

    def covariance(self) -> Tensor:
        """(chain, n or 1, p, p) of the effects given the data, over the noise."""
        return self._spread.mT @ self._spread

    def coefficients(self, means: Tensor, noise: Tensor | float = 0.0) -> Tensor:
        """The curves' own (chain, n, p) given their clusters' `means`, with this whitened noise."""
        pull = self._design.moment - _apply(self._design.gram, means)
        return means + _apply(self._spread.mT, _apply(self._spread, pull) + noise)

    def draw(self, means: Tensor, variance: Tensor, generator: Generator) -> Tensor:
        """The same, drawn under the clusters' variances (chain, n)."""
        noise = random.normal(means.shape, means, generator) * variance.sqrt()[..., None]
        return self.coefficients(means, noise)


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """(..., n or 1, p, p) times (..., n, p), in one product where the matrix is shared."""
    if matrix.shape[-3] == 1:
        return vectors @ matrix[..., 0, :, :].mT
    return (matrix * vectors[..., None, :]).sum(-1)

"""Each curve's regression on the spline basis, and the posterior of its own coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.bases import SplineBasis
from torchfclust.data import Data, Profiles
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.linalg import cholesky, log_determinant
from torchfclust.models.spline.regression import Terms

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

    Curves at the same points are of one kind, and share their `gram` (kind, p, p). `kind` (n,) is
    None if there is one kind, or one for each curve. `moment` (n, p) and `squares` (n,) may lead
    with chains.
    """

    gram: Tensor
    moment: Tensor
    squares: Tensor
    points: Tensor
    kind: Tensor | None = None

    @classmethod
    def of(cls, points: Points, n: int, basis: SplineBasis) -> "Design":
        p, y = len(basis), points.y
        gram, moment = y.new_zeros(n, p, p), y.new_zeros(*y.shape[:-1], n, p)
        for tile in points.tiles(p * p):
            functions = basis(tile.x)
            gram.index_add_(0, tile.curve, functions[:, :, None] * functions[:, None])
            moment.index_add_(-2, tile.curve, tile.y[..., None] * functions)
        squares = y.new_zeros(moment.shape[:-1]).index_add_(-1, points.curve, y.square())
        gram, kind = _distinct(gram)
        return cls(gram, moment, squares, points.curve.bincount(minlength=n).double(), kind)

    def to(self, device: torch.device) -> "Design":
        gram, moment, squares, points = (part.to(device) for part in self[:4])
        kind = None if self.kind is None else self.kind.to(device)
        return Design(gram, moment, squares, points, kind)

    def of_curves(self, rows: Tensor) -> "Design":
        gram = self.by_curve(self.gram[None])[0]
        own = gram[rows] if len(gram) > 1 else gram
        return Design(own, self.moment[rows], self.squares[rows], self.points[rows])

    def by_curve(self, by_kind: Tensor) -> Tensor:
        """(chain, kind, ...) to (chain, n or 1, ...)."""
        if self.kind is None:
            return by_kind
        return pick(by_kind, self.kind.expand(len(by_kind), -1))

    def gram_times(self, vectors: Tensor) -> Tensor:
        """Of vectors (..., n, p)."""
        if len(self.gram) == 1:
            return vectors @ self.gram[0]
        return torch.einsum("npq,...nq->...np", self.by_curve(self.gram[None])[0], vectors)

    def residual_squares(self, coefficients: Tensor) -> Tensor:
        """(chain, n) about the splines with these coefficients (chain, n, p)."""
        pull = self.gram_times(coefficients) - 2 * self.moment
        return (self.squares + (pull * coefficients).sum(-1)).clamp(min=0)


class Effects:
    """Each curve's departure from its cluster, whose covariance over the noise is `within`."""

    def __init__(self, design: Design, within: Tensor) -> None:
        root, (kinds, p, _) = cholesky(within), design.gram.shape
        # With the kinds side by side, root' gram root is two large products, not many small ones.
        half = root.mT @ design.gram.transpose(0, 1).flatten(1)
        inner = (half.view(-1, p * kinds, p) @ root).view(-1, p, kinds, p).transpose(1, 2)
        inner.diagonal(dim1=2, dim2=3).add_(1)
        factor = cholesky(inner)
        # An effect's posterior covariance over the noise is spread' spread.
        self._by_kind = torch.linalg.solve_triangular(factor, root.mT[:, None], upper=False)
        self._design, self._spread = design, design.by_curve(self._by_kind.mT).mT
        self._volume = design.by_curve(log_determinant(factor))

    def integrated(self) -> Tensor:
        """`Regression`'s features (chain, n, feature), with the effects integrated out."""
        design = self._design
        reach, explained = self._by_kind @ design.gram, _apply(self._spread, design.moment)
        return Terms(
            linear=design.moment - design.gram_times(_apply(self._spread.mT, explained)),
            quadratic=design.by_curve((reach.mT @ reach).neg_().add_(design.gram)),
            squares=design.squares - explained.square().sum(-1),
            points=design.points,
            volume=self._volume,
            curves=torch.ones_like(design.points),
        ).packed()

    def covariance(self) -> Tensor:
        """(chain, n or 1, p, p) of the effects given the data, over the noise."""
        return self._spread.mT @ self._spread

    def coefficients(self, means: Tensor, noise: Tensor | float = 0.0) -> Tensor:
        """Each curve's own (chain, n, p) given its cluster's mean. Noise of 0 gives their mean."""
        pull = self._design.moment - self._design.gram_times(means)
        return means + _apply(self._spread.mT, _apply(self._spread, pull) + noise)

    def draw(self, means: Tensor, variance: Tensor, generator: Generator) -> Tensor:
        """A draw of the coefficients, given the clusters' means and variances (chain, n)."""
        noise = random.normal(means.shape, means, generator) * variance.sqrt()[..., None]
        return self.coefficients(means, noise)


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """(..., n or 1, p, p) times (..., n, p), in one product where the matrix is shared."""
    if matrix.shape[-3] == 1:
        return vectors @ matrix[..., 0, :, :].mT
    return (vectors[..., None, :] @ matrix.mT)[..., 0, :]


def _distinct(grams: Tensor) -> tuple[Tensor, Tensor | None]:
    """The different ones among (n, p, p), and which of them each is, if that saves much."""
    if (grams == grams[0]).all():
        return grams[:1].clone(), None
    rows = grams.flatten(1).numpy()
    as_bytes = rows.view(np.dtype((np.void, rows[0].nbytes)))[:, 0]
    _, first, kind = np.unique(as_bytes, return_index=True, return_inverse=True)
    if 2 * len(first) > len(grams):
        return grams, None
    return grams[torch.from_numpy(first)], torch.from_numpy(kind)

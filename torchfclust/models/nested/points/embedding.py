"""An embedding of the curves in a few dimensions, with similar curves close. It guides proposals.

Half of it is the curve on a grid, which tells means apart. The other half is the density of its
points at some landmarks, which tells apart curves that have the same mean.
"""

import math

import torch
from torch import Generator, Tensor

from torchfclust.data import Data
from torchfclust.data.observations import Observations
from torchfclust.data.standardize import Units, fill_gaps, some_rows
from torchfclust.kernels import Anchors, Features, NormalInverseWishart
from torchfclust.kernels.split_merge.two_way import TwoWaySplit, fit_two_way_split

_DIMENSIONS = 5
_LANDMARKS = 64
_TILE_POINTS = 2**14
_SAMPLED_CURVES = 2000
_ROUNDS = 3
# The variance that a side of a division is taken to have, out of a total of 1.
_SIDE_VARIANCE = 0.02


class Embedding:
    """Anchors and divisions for curves placed at `points` (n, d)."""

    def __init__(self, points: Tensor) -> None:
        d = points.shape[1]
        self.anchors = Anchors(points)
        identity = torch.eye(d, dtype=points.dtype, device=points.device)
        self.family = NormalInverseWishart(0.01, 2.0 * d, 2 * d * _SIDE_VARIANCE * identity[None])
        self._features = Features(self.family.features(points))

    def divide(
        self, pair: tuple[Tensor, Tensor], member_of: Tensor, generator: Generator
    ) -> TwoWaySplit:
        return fit_two_way_split(self._features, self.family, pair, member_of, _ROUNDS, generator)


def embed(curves: Data, observations: Observations) -> Tensor:
    """(n, d), from the curves and their standardised observations."""
    table = curves.as_table()
    views = (
        fill_gaps(Units.of(table).standardize(table)),
        _landmark_densities(observations, len(curves)),
    )
    joined = torch.cat([Units.of(v).standardize(v) / math.sqrt(2 * v.shape[1]) for v in views], 1)
    directions = torch.linalg.svd(some_rows(joined, _SAMPLED_CURVES), full_matrices=False).Vh
    return joined @ directions[:_DIMENSIONS].T


def _landmark_densities(observations: Observations, n: int) -> Tensor:
    """(n, landmark) a kernel density estimate from each curve's points."""
    curve, z, _ = observations
    z = (z - z.mean(0)) / z.std(0, correction=0).clamp(min=1e-9)
    landmarks = some_rows(z, _LANDMARKS)
    total = z.new_zeros(n, len(landmarks))
    for rows, tile in zip(curve.split(_TILE_POINTS), z.split(_TILE_POINTS), strict=True):
        total.index_add_(0, rows, (-4 * torch.cdist(tile, landmarks).square() / z.shape[1]).exp())
    return total / curve.bincount(minlength=n).clamp(min=1)[:, None]

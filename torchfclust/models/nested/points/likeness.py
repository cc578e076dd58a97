"""Each curve as a point in a few dimensions, near the curves like it. It only shapes proposals.

Half of it is the curve on a grid, which tells means apart. The other half is how thickly its points
lie around some landmarks, which tells apart what has the same mean.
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
_PILOT_CURVES = 2000
_ROUNDS = 3
# The variance that a side of a division is taken to have, out of a total of 1.
_SIDE_VARIANCE = 0.02


class Likeness:
    """Anchors and divisions for curves placed at `points` (n, d)."""

    def __init__(self, points: Tensor) -> None:
        d = points.shape[1]
        self.anchors = Anchors(points)
        identity = torch.eye(d, dtype=points.dtype, device=points.device)
        self.family = NormalInverseWishart(0.01, 2.0 * d, 2 * d * _SIDE_VARIANCE * identity[None])
        self._features = Features(self.family.features(points))

    def divide(
        self, anchors: tuple[Tensor, Tensor], member_of: Tensor, generator: Generator
    ) -> TwoWaySplit:
        return fit_two_way_split(
            self._features, self.family, anchors, member_of, _ROUNDS, generator
        )


def embed(curves: Data, observations: Observations) -> Tensor:
    """(n, d), from the curves and their standardised observations."""
    table = curves.as_table()
    views = (fill_gaps(Units.of(table).standardize(table)), _thickness(observations, len(curves)))
    joined = torch.cat([Units.of(v).standardize(v) / math.sqrt(2 * v.shape[1]) for v in views], 1)
    directions = torch.linalg.svd(some_rows(joined, _PILOT_CURVES), full_matrices=False).Vh
    return joined @ directions[:_DIMENSIONS].T


def _thickness(observations: Observations, n: int) -> Tensor:
    z = (observations.z - observations.z.mean(0)) / observations.z.std(0, correction=0).clamp(
        min=1e-9
    )
    landmarks = some_rows(z, _LANDMARKS)
    total = z.new_zeros(n, len(landmarks))
    for curve, tile in zip(
        observations.curve.split(_TILE_POINTS), z.split(_TILE_POINTS), strict=True
    ):
        total.index_add_(0, curve, (-4 * torch.cdist(tile, landmarks).square() / z.shape[1]).exp())
    return total / observations.curve.bincount(minlength=n).clamp(min=1)[:, None]

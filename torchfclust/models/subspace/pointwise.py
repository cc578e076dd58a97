"""Clusters as curves, point by point.

The mixture knows a cluster only within the subspace, and a mean curve drawn from that alone would
miss its members. So given a draw of the partition, each cluster's values at each point get a normal
model of their own, which has no say in the partition.
"""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.slots import indicator, pick
from torchfclust.models.pilot import row_tiles

# The variance within clusters counts as this many curves in each one's own.
_POOLED_CURVES = 3.0
# The prior variance of a mean, over the variance of all the curves.
_VAGUENESS = 4.0


def draw_pointwise(
    values: Tensor, center: Tensor, labels: Tensor, slots: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """A mean curve and a new curve (chain, i, m) of slots (chain, i), given labels (chain, n)."""
    tiles, n_slots = row_tiles(values), int(labels.max()) + 1
    statistics = values.new_zeros(len(labels), n_slots, 3 * values.shape[1])
    for tile, own in zip(tiles, labels.split(len(tiles[0]), 1), strict=True):
        seen = (tile - center).nan_to_num(0.0)
        features = torch.cat([(~tile.isnan()).double(), seen, seen.square()], 1)
        statistics += indicator(own, n_slots, values.dtype).contiguous() @ features
    count, sums, squares = statistics.chunk(3, -1)
    scatter = (squares - sums.square() / count.clamp(min=1)).clamp(min=0)
    degrees = (count - 1).clamp(min=0)

    overall = _ratio(squares, count, squares.sum() / count.sum()).clamp(min=1e-270)
    pooled = _ratio(scatter, degrees, overall)
    count, sums, scatter, degrees = (pick(part, slots) for part in (count, sums, scatter, degrees))
    shape, rate = (_POOLED_CURVES + degrees) / 2, (_POOLED_CURVES * pooled + scatter) / 2
    variance = random.inverse_gamma(shape, rate, generator).maximum(1e-30 * overall)
    weight = count + variance / (_VAGUENESS * overall)
    noise = random.normal((2, *variance.shape), variance, generator)
    mean = center + sums / weight + (variance / weight).sqrt() * noise[0]
    return mean, mean + variance.sqrt() * noise[1]


def _ratio(total: Tensor, count: Tensor, otherwise: Tensor) -> Tensor:
    """Of the sums over the slots, (chain, 1, m), where anything was counted."""
    count = count.sum(1, keepdim=True)
    return torch.where(count > 0, total.sum(1, keepdim=True) / count, otherwise)

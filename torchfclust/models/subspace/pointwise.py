"""Clusters as curves, point by point.

The mixture knows a cluster only within the subspace, and a mean curve drawn from that alone would
miss its members. So given a draw of the partition, each cluster's values at each point get a normal
model of their own, which does not affect the partition.
"""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data.tiles import has_gap, tile_height
from torchfclust.kernels.allocation.slots import indicator, pick, slot_counts

# A cluster's variance is shrunk towards the pooled one, whose weight is this many curves.
_POOLED_CURVES = 3.0
# The prior variance of a mean, over the variance of all the curves.
_VAGUENESS = 4.0
# With fewer, adding a tile to the sums costs more than its product.
_FEWEST_TILE_ROWS = 64


def draw_pointwise(
    values: Tensor, center: Tensor, labels: Tensor, slots: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """A mean curve and a new curve (chain, i, m) of slots (chain, i), given labels (chain, n)."""
    count, sums, squares = _moments(values, center, labels)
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


def _moments(values: Tensor, center: Tensor, labels: Tensor) -> tuple[Tensor, ...]:
    """Each slot's number of values at each point, and the sums of their deviations from the centre
    and of the squares of those: each (chain, slot, m)."""
    chains, slots, m = len(labels), int(labels.max()) + 1, values.shape[1]
    gaps, sums, squares = values.new_zeros(3, chains * slots, m)
    height = max(tile_height(max(m, chains * slots)), _FEWEST_TILE_ROWS)
    for tile, own in zip(values.split(height), labels.split(height, 1), strict=True):
        members, seen = indicator(own, slots, values.dtype).flatten(0, 1), tile - center
        if len(gappy := has_gap(seen).nonzero()[:, 0]):
            gaps.addmm_(members[:, gappy], seen[gappy].isnan().double())
            seen.nan_to_num_(0.0)
        sums.addmm_(members, seen)
        squares.addmm_(members, seen.square_())
    count = slot_counts(labels, slots).view(-1, 1) - gaps
    return tuple(part.unflatten(0, (chains, slots)) for part in (count, sums, squares))


def _ratio(total: Tensor, count: Tensor, otherwise: Tensor) -> Tensor:
    """Of the sums over the slots, (chain, 1, m), where anything was counted."""
    count = count.sum(1, keepdim=True)
    return torch.where(count > 0, total.sum(1, keepdim=True) / count, otherwise)

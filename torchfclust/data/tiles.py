"""Passes over a table of curves (n, m) in tiles of a few rows, to keep temporaries small."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# A tile's temporaries stay in cache, and the allocator reuses them instead of mapping new pages.
TILE_VALUES = 2**18


def tile_height(row_values: int) -> int:
    return max(1, TILE_VALUES // row_values)


def row_tiles(values: Tensor) -> tuple[Tensor, ...]:
    """Views of some rows each, so that temporaries stay small."""
    return values.split(tile_height(values.shape[-1]), dim=-2)


def map_tiles(convert: Callable[[Tensor], Tensor], tiles: Sequence[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat` of the converted tiles, which it does not hold all at once.

    A tile's rows run along its first axis, and those of its result along `dim`.
    """
    first = convert(tiles[0])
    if len(tiles) == 1:
        return first
    heights, shape = [len(tile) for tile in tiles], list(first.shape)
    shape[dim] = sum(heights)
    joined = first.new_empty(shape)
    for tile, place in zip(tiles, joined.split(heights, dim), strict=True):
        place.copy_(first if tile is tiles[0] else convert(tile))
    return joined


def has_gap(values: Tensor) -> Tensor:
    """(...,) whether each curve (..., m) has a NaN. A maximum propagates NaN, so needs no mask."""
    return values.amax(-1).isnan()


def count_gaps(values: Tensor) -> Tensor:
    """(n,) each curve's number of missing points."""
    counts = torch.zeros(len(values), dtype=torch.long)
    for rows in has_gap(values).nonzero()[:, 0].split(tile_height(values.shape[1])):
        counts[rows] = values[rows].isnan().sum(1)
    return counts

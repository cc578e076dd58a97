"""Checks, tiles and sparse forms of label draws, shared by the summaries.

A *block* is an occupied slot of one draw. Numbering the blocks of all draws in one sequence turns
sums over draws into sparse matrix products, whose cost does not depend on the slot numbers.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchfclust.errors import InputError
from torchfclust.memory import require_memory

TILE_ENTRIES = 1_000_000
MAX_RESULT_BYTES = 4e9
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def as_labels(labels: Tensor, name: str) -> np.ndarray:
    """View a tensor of labels, of any shape, as an array, once it is known to be usable."""
    if not isinstance(labels, Tensor):
        raise InputError(f"{name} must be a tensor of integers, not {type(labels).__name__}")
    if labels.is_floating_point() or labels.is_complex() or labels.dtype == torch.bool:
        raise InputError(f"{name} must hold integers, not {labels.dtype}")
    if labels.numel() == 0:
        raise InputError(f"{name} is empty: its shape is {tuple(labels.shape)}")
    array = labels.cpu().numpy()
    if array.min() < 0:
        raise InputError(f"{name} must not be negative, but holds {array.min()}")
    return array


def as_draws(draws: Tensor) -> np.ndarray:
    """Turn (n,), (draw, n) or (chain, draw, n) labels into (draw, n), chain after chain."""
    array = as_labels(draws, "draws")
    if not 1 <= array.ndim <= 3:
        raise InputError(f"draws must be (draw, n) or (chain, draw, n), not {array.shape}")
    return array.reshape(-1, array.shape[-1])


def as_partition(partition: Tensor, n: int | None = None) -> np.ndarray:
    """Turn (n,) labels into (n,) cluster numbers in the same order, without gaps."""
    array = as_labels(partition, "the partition")
    if array.ndim != 1:
        raise InputError(f"the partition must have shape (n,), not {array.shape}")
    if n is not None and len(array) != n:
        raise InputError(f"the partition has {len(array)} curves but the draws have {n}")
    return without_gaps(array)


def without_gaps(labels: np.ndarray) -> np.ndarray:
    """Renumber (n,) labels 0, 1, ... in their order. Small ones need no sorting."""
    if labels.max() > 4 * len(labels):
        return np.unique(labels, return_inverse=True)[1]
    labels = labels.astype(np.intp, copy=False)
    return ((np.bincount(labels) > 0).cumsum() - 1)[labels]


def check_result_size(name: str, shape: tuple[int, ...], advice: str) -> None:
    """Refuse a float32 result that would not fit, before any of it is allocated."""
    needed = 4 * math.prod(shape)
    if needed > MAX_RESULT_BYTES:
        raise InputError(
            f"{name} of shape {shape} needs {needed / 1e9:,.1f} GB, over the limit of "
            f"{MAX_RESULT_BYTES / 1e9:g} GB; {advice}"
        )
    require_memory(needed, f"{name} of shape {shape}", advice)


def tiles(n_rows: int, row_entries: int) -> Iterator[slice]:
    """Cut rows into runs of about `TILE_ENTRIES` entries."""
    step = max(1, TILE_ENTRIES // row_entries)
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def spread(total: int, at_most: int) -> np.ndarray:
    """Pick increasing, nearly evenly spaced indices below `total`.

    Golden-ratio spacing cannot fall in step with a period in the input, as a fixed stride can.
    """
    if at_most >= total:
        return np.arange(total)
    return np.sort(np.argpartition(np.arange(total) * GOLDEN_RATIO % 1, at_most)[:at_most])


def first_members(draws: np.ndarray) -> np.ndarray:
    """Name each slot of (draw, n) labels after its first curve, so equal partitions look equal."""
    renamed = np.empty(draws.shape, dtype=np.int32)
    for rows in tiles(*draws.shape):
        slots, first = first_of_slots(draws[rows])
        renamed[rows] = first.take(slots)
    return renamed


def number_blocks(draws: np.ndarray) -> np.ndarray:
    """Replace (draw, n) labels by (draw, n) block numbers, which rise from draw to draw."""
    blocks, n, n_blocks = np.empty(draws.shape, dtype=np.int32), draws.shape[1], 0
    for rows in tiles(*draws.shape):
        slots, first = first_of_slots(draws[rows])
        sizes = (first < n).sum(axis=1, keepdims=True)
        ends = n_blocks + sizes.cumsum()
        numbers = ends[:, None] - sizes + first.argsort(axis=1).argsort(axis=1)
        blocks[rows], n_blocks = numbers.take(slots), ends[-1]
    return blocks


def first_of_slots(tile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the first curve in each slot of (draw, n) labels.

    Returns each label's flat index (draw, n) into a (draw, slot) table, and that table, which holds
    each slot's first curve, or n if it is empty.
    """
    n, width = tile.shape[1], int(tile.max()) + 1
    if width > n:
        order = tile.argsort(axis=1)
        ranks = np.diff(np.take_along_axis(tile, order, axis=1), prepend=-1) > 0
        tile, width = np.empty(tile.shape, dtype=np.int64), n
        np.put_along_axis(tile, order, ranks.cumsum(axis=1) - 1, axis=1)
    slots = tile + width * np.arange(len(tile))[:, None]
    first = np.full(len(tile) * width, n)
    np.minimum.at(first, slots.ravel(), np.tile(np.arange(n), len(tile)))
    return slots, first.reshape(-1, width)


def incidence(blocks: np.ndarray, n_blocks: int | None = None) -> csr_array:
    """Turn (draw, n) block numbers into the (n, block) matrix of who is in which block."""
    row_starts = np.arange(0, blocks.size + 1, len(blocks), dtype=blocks.dtype)
    shape = blocks.shape[1], n_blocks or blocks.max() + 1
    return csr_array((np.ones(blocks.size), blocks.T.ravel(), row_starts), shape=shape)


def dense_if_small(matrix: csr_array) -> csr_array | np.ndarray:
    """Choose the faster form of a (block, k) matrix for the right side of a product."""
    n_blocks, k = matrix.shape
    return matrix.toarray() if n_blocks * k <= min(16 * matrix.nnz, 8 * TILE_ENTRIES) else matrix


def dense_product(left: csr_array, right: csr_array | np.ndarray) -> np.ndarray:
    """Multiply (n, block) by (block, k) into a dense (n, k) array."""
    product = left @ right
    return product if isinstance(product, np.ndarray) else product.toarray()

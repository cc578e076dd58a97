"""Distances from one partition to many draws, and how often curves share a cluster.

`partition` is (n,) and `draws` is (draw, n) or (chain, draw, n). Each distance is float64 with one
value a draw: (draw,) or (chain, draw). A single (n,) draw gives a scalar tensor.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfclust.errors import InputError
from torchfclust.posterior.label_arrays import (
    TILE_ENTRIES,
    as_draws,
    as_partition,
    check_result_size,
    first_of_slots,
    incidence,
    number_blocks,
    tiles,
)

Loss = Literal["vi", "binder"]

# A block with more than one curve in this many is cheaper in a dense product than a sparse one.
DENSE_BLOCK_RATIO = 16


class Cells(NamedTuple):
    """The non-zero cells of a (draw, slot, cluster) contingency table, in that order.

    Each field is (cell,). `curves` is the count, and `block` is as in `label_arrays`.
    """

    draw: np.ndarray
    slot: np.ndarray
    cluster: np.ndarray
    curves: np.ndarray
    block: np.ndarray
    slot_size: np.ndarray


def by_size(labels: Tensor) -> Tensor:
    """Renumber (n,) labels as (n,) int64: 0 is the largest cluster, ties go by first member."""
    clusters = as_partition(labels)
    [first_member], sizes = first_of_slots(clusters[None])[1], np.bincount(clusters)
    return torch.from_numpy(np.lexsort((first_member, -sizes)).argsort()[clusters])


def contingency(partition: Tensor, draws: Tensor) -> np.ndarray:
    """Count the curves that each cluster of an (n,) partition shares with each slot of each draw.

    Chains are laid end to end. Clusters are numbered in the order of the partition's labels.
    Returns the first four fields of `Cells`, as (4, cell).
    """
    labels = as_draws(draws)
    clusters = as_partition(partition, labels.shape[1])
    parts = []
    for rows in tiles(*labels.shape):
        cells = count_cells(clusters, labels[rows])
        parts.append(np.stack([cells.draw + rows.start, cells.slot, cells.cluster, cells.curves]))
    return np.concatenate(parts, axis=1)


def count_cells(clusters: np.ndarray, tile: np.ndarray) -> Cells:
    """Cross-tabulate (n,) cluster numbers without gaps with a (draw, n) tile of labels."""
    if tile.max() > TILE_ENTRIES + len(clusters):  # such slot numbers could overflow the keys
        names, ranks = np.unique(tile, return_inverse=True)
        cells = count_cells(clusters, ranks.reshape(tile.shape))
        return cells._replace(slot=names[cells.slot])
    k, n_slots = int(clusters.max()) + 1, int(tile.max()) + 1
    keys = tile + n_slots * np.arange(len(tile))[:, None]
    keys *= k
    keys += clusters
    if n_slots * k <= 4 * len(clusters):
        table = np.bincount(keys.ravel())
        occupied = np.flatnonzero(table)
        curves = table[occupied]
    else:
        occupied, curves = np.unique(keys, return_counts=True)
    draw_and_slot, cluster = np.divmod(occupied, k)
    block = np.cumsum(np.diff(draw_and_slot, prepend=-1) > 0) - 1
    draw, slot = np.divmod(draw_and_slot, n_slots)
    return Cells(draw, slot, cluster, curves, block, np.bincount(block, curves)[block])


def variation_of_information(partition: Tensor, draws: Tensor) -> Tensor:
    """Meilă's distance in bits, from 0 to log2(n), between (n,) and each of (..., draw, n)."""
    cluster, slot, cell = _mean_over_curves(partition, draws, np.log2)
    return (cluster - cell) + (slot - cell)


def binder_distance(partition: Tensor, draws: Tensor) -> Tensor:
    """The share of pairs of curves that (n,) and each of (..., draw, n) treat differently."""
    cluster, slot, both = _shares_of_pairs(partition, draws)
    return (cluster - both) + (slot - both)


def adjusted_rand(partition: Tensor, draws: Tensor) -> Tensor:
    """The adjusted Rand index of (n,) and each of (..., draw, n): 1 if equal, near 0 by chance."""
    cluster, slot, both = _shares_of_pairs(partition, draws)
    chance = cluster * slot
    equal = (cluster == both) & (slot == both)
    return torch.where(equal, 1.0, (both - chance) / ((cluster + slot) / 2 - chance))


def distance_for(loss: Loss) -> Callable[[Tensor, Tensor], Tensor]:
    """Look up the distance that a loss is named after."""
    if loss not in ("vi", "binder"):
        raise InputError(f"loss must be 'vi' or 'binder', not {loss!r}")
    return variation_of_information if loss == "vi" else binder_distance


def similarity(draws: Tensor) -> Tensor:
    """The (n, n) float32 share of (..., draw, n) draws that put two curves in one cluster."""
    labels = as_draws(draws)
    n_draws, n = labels.shape
    check_result_size("a similarity matrix", (n, n), "pass the draws of a subset of the curves")
    together = torch.zeros(n, n, dtype=torch.float32)
    for rows in tiles(n_draws, n):
        members = incidence(number_blocks(labels[rows])).astype(np.float32)
        is_large = members.sum(axis=0) * DENSE_BLOCK_RATIO > n
        large, small = torch.from_numpy(members[:, is_large].toarray()), members[:, ~is_large]
        together.addmm_(large, large.T)
        transposed = small.T.tocsr()
        for curves in tiles(n, n) if small.nnz else ():
            together[curves] += torch.from_numpy((small[curves] @ transposed).toarray())
    return together.div_(n_draws).fill_diagonal_(1.0)


def count_clusters(draws: Tensor) -> Tensor:
    """The number of occupied slots in each of (..., draw, n), as (..., draw) int64."""
    labels = as_draws(draws)
    firsts = (first_of_slots(labels[rows])[1] for rows in tiles(*labels.shape))
    counts = [(first < labels.shape[1]).sum(axis=1) for first in firsts]
    return torch.from_numpy(np.concatenate(counts)).reshape(draws.shape[:-1])


def _shares_of_pairs(partition: Tensor, draws: Tensor) -> Tensor:
    """The (3, ..., draw) shares of pairs that are together in the partition, the draw and both."""
    companions = _mean_over_curves(partition, draws, lambda size: size - 1.0)
    return companions / max(len(partition) - 1, 1)


def _mean_over_curves(
    partition: Tensor, draws: Tensor, score: Callable[[np.ndarray], np.ndarray]
) -> Tensor:
    """Average `score` of the size of a curve's cluster, slot and cell, as (3, ..., draw).

    All three are summed over the same cells, so equal partitions are at a distance of exactly 0.
    """
    labels = as_draws(draws)
    clusters = as_partition(partition, labels.shape[1])
    cluster_sizes = np.bincount(clusters)

    def totals(cells: Cells) -> Iterator[np.ndarray]:
        for size in (cluster_sizes[cells.cluster], cells.slot_size, cells.curves):
            yield np.bincount(cells.draw, cells.curves * score(size))

    parts = [list(totals(count_cells(clusters, labels[rows]))) for rows in tiles(*labels.shape)]
    means = np.concatenate(parts, axis=1) / len(clusters)
    return torch.from_numpy(means).reshape(3, *draws.shape[:-1])

"""Which clusters of an estimate the slots of a draw stand for, and so where each curve belongs.

In each draw, a cluster's *home* is the slot that holds most of its curves (all such, if tied).

- A slot that is home to one cluster stands for it fully, whatever strays it holds. When draws
  differ from the estimate only by such strays, this is ordinary relabelling.
- A slot that is home to several has merged them, and stands for each in proportion to the curves
  it holds from each.
- A slot that is home to none is a fragment. With m curves it stands for no cluster with weight
  1 / m, and otherwise for the clusters its curves come from: half of a cluster is still that
  cluster, but a curve on its own is not evidence for the cluster that it left.

Clusters are numbered in the order of the estimate's labels.
"""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchfclust.posterior.label_arrays import (
    as_draws,
    as_partition,
    check_result_size,
    dense_if_small,
    dense_product,
    incidence,
    number_blocks,
    tiles,
)
from torchfclust.posterior.partitions import Cells, count_cells


def match_clusters(estimate: Tensor, draws: Tensor) -> Tensor:
    """Weigh how far each slot of each draw stands for each cluster of the estimate.

    Draws are matched independently, so a large result can be taken a few draws at a time.

    Args:
        estimate: (n,) labels of k clusters.
        draws: (draw, n) or (chain, draw, n) labels; chains are laid end to end.

    Returns:
        (draw, slot, k) float32 weights. What a slot's weights lack of 1 is the weight of "none of
        these clusters": all of it for an empty slot.
    """
    labels = as_draws(draws)
    clusters = as_partition(estimate, labels.shape[1])
    shape = (len(labels), int(labels.max()) + 1, int(clusters.max()) + 1)
    check_result_size("a matching", shape, "match fewer draws at a time")
    matching = np.zeros(shape, dtype=np.float32)
    for rows in tiles(*labels.shape):
        cells = count_cells(clusters, labels[rows])
        matching[rows][cells.draw, cells.slot, cells.cluster] = _weigh(cells)
    return torch.from_numpy(matching)


def membership(estimate: Tensor, draws: Tensor) -> Tensor:
    """Each curve's probability of belonging to each cluster of the estimate.

    This is the mean over draws of the matching of the curve's slot. The weight of "none of these"
    is shared among the clusters by their sizes, so that rows sum to 1.

    Args:
        estimate: (n,) labels of k clusters.
        draws: (draw, n) or (chain, draw, n) labels.

    Returns:
        (n, k) float32 probabilities.
    """
    labels = as_draws(draws)
    n_draws, n = labels.shape
    clusters = as_partition(estimate, n)
    shares = np.bincount(clusters) / n
    k = len(shares)
    check_result_size("a membership table", (n, k), "use an estimate with fewer clusters")
    total = np.zeros((n, k), dtype=np.float32)
    for rows in tiles(n_draws, n):
        blocks = number_blocks(labels[rows])
        cells = count_cells(clusters, blocks - blocks[:, :1])
        n_blocks = cells.block[-1] + 1
        matching = dense_if_small(csr_array((_weigh(cells), (cells.block, cells.cluster))))
        for curves in tiles(n, k):
            total[curves] += dense_product(incidence(blocks[:, curves], n_blocks), matching)
    for curves in tiles(n, k):
        unmatched = (n_draws - total[curves].sum(axis=1, keepdims=True)).clip(min=0)
        complete = total[curves] + unmatched * shares
        total[curves] = complete / complete.sum(axis=1, keepdims=True)
    return torch.from_numpy(total)


def homes(cells: Cells) -> np.ndarray:
    """(cell,) how many curves the cell's cluster has in its home, in the cell's draw."""
    draw_and_cluster = cells.draw * (cells.cluster.max() + 1) + cells.cluster
    most = np.zeros(draw_and_cluster.max() + 1, dtype=np.int64)
    np.maximum.at(most, draw_and_cluster, cells.curves)
    return most[draw_and_cluster]


def _weigh(cells: Cells) -> np.ndarray:
    """The (cell,) weight with which each cell's slot stands for the cell's cluster."""
    at_home = cells.curves * (cells.curves == homes(cells))
    residents = np.bincount(cells.block, at_home)[cells.block]
    as_fragment = cells.curves / cells.slot_size * (1 - 1 / cells.slot_size)
    return np.where(residents > 0, at_home / residents.clip(min=1), as_fragment)

"""The point estimate that users see: each curve in the likeliest of the supported clusters.

Where clusters overlap, the two usual losses err in opposite ways. Variation of information merges
them, down to one cluster though every draw has three. Binder's loss keeps them, but sets apart each
curve that is torn between them, though no draw leaves it alone. The second is easy to undo. So the
supported clusters of Binder's estimate are the *cores*, to which every draw is matched.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfclust.posterior.estimate.membership import homes, membership
from torchfclust.posterior.estimate.search import FINAL_LABELS, SEARCH_LABELS, point_estimate
from torchfclust.posterior.label_arrays import as_draws, spread, tiles
from torchfclust.posterior.partitions import Cells, by_size, count_cells, count_clusters

_DRAWS = 256
# Small data sets use more draws, so that Monte Carlo error seldom decides a borderline cluster.
_LABELS = 2**18


class Estimate(NamedTuple):
    """Labels (n,), numbered by size, which are the argmax of the probabilities (n, cluster)."""

    labels: Tensor
    membership: Tensor


def estimate_of(draws: Tensor, *, quick: bool = False) -> Estimate:
    """From (draw, n) or (chain, draw, n) draws."""
    # All the draws have their say on each curve, so fewer will do to find the cores.
    found = binder_estimate(draws, quick=quick, final_labels=SEARCH_LABELS // 4)
    cores = keep_supported_clusters(found, draws)
    while True:
        table = membership(cores, draws)
        likeliest = table.argmax(1)
        is_chosen = likeliest.bincount(minlength=table.shape[1]) > 0
        if is_chosen.all():
            return _by_size(table)
        cores = by_size(cores.where(is_chosen[cores], likeliest))


def binder_estimate(
    draws: Tensor, *, quick: bool = False, final_labels: int = FINAL_LABELS
) -> Tensor:
    """The first step of `estimate_of`."""
    # Most clusters past the draws' own number would be dissolved, and they are slow to search.
    labels = as_draws(draws)
    most = int(count_clusters(torch.from_numpy(labels[spread(len(labels), _DRAWS)])).max())
    return point_estimate(
        draws, "binder", most_clusters=2 * most, quick=quick, final_labels=final_labels
    )


def keep_supported_clusters(estimate: Tensor, draws: Tensor) -> Tensor:
    """Keep the clusters that stand apart in at least half of the draws.

    The curves of the others go to their likeliest kept cluster. `estimate` is (n,), numbered by
    size, and so is the result.
    """
    labels, clusters = as_draws(draws), estimate.numpy()
    some = labels[spread(len(labels), max(_DRAWS, _LABELS // len(estimate)))]
    support = sum(_support(count_cells(clusters, some[rows])) for rows in tiles(*some.shape))
    is_kept = torch.from_numpy(2 * support >= min(len(some), 2 * np.max(support)))
    if is_kept.all():
        return estimate
    likeliest = membership(estimate, torch.from_numpy(some)).masked_fill(~is_kept, -1).argmax(1)
    return by_size(torch.where(is_kept[estimate], estimate, likeliest))


def _support(cells: Cells) -> np.ndarray:
    """(k,) in how many of the draws each cluster stands apart.

    It does so fully if it is the largest part of some slot. A minority can be outnumbered in its
    own home, by strays of a far larger cluster. That costs it only the ratio of those strays to
    the curves that stay at their home, which is near 1 if the larger cluster is just cut at random.
    """

    def most_in_slot(values: np.ndarray) -> np.ndarray:
        starts = np.flatnonzero(np.diff(cells.block, prepend=-1))
        return np.maximum.reduceat(values, starts)[cells.block]

    of_home = cells.curves / homes(cells)
    is_largest = cells.curves == most_in_slot(cells.curves)
    is_host = (of_home == 1) & (cells.curves == most_in_slot(cells.curves * (of_home == 1)))
    credit = np.where(is_largest, 1, is_host * (1 - most_in_slot(of_home * is_largest)))
    apart = np.zeros((cells.draw[-1] + 1, cells.cluster.max() + 1))
    np.maximum.at(apart, (cells.draw, cells.cluster), credit)
    return apart.sum(0)


def _by_size(table: Tensor) -> Estimate:
    """A tie goes to the first column, so sorting the columns can move a curve."""
    while True:
        likeliest = table.argmax(1)
        labels = by_size(likeliest)
        if torch.equal(labels, likeliest):
            break
        place = torch.full(table.shape[1:], table.shape[1]).scatter_(0, likeliest, labels)
        table = table[:, place.argsort()]
    k = int(labels.max()) + 1
    if k < table.shape[1]:  # a cluster has lost all its curves to ties
        return _by_size(table[:, :k] / table[:, :k].sum(1, keepdim=True))
    return Estimate(labels, table)

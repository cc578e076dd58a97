"""The point estimate that users see: Binder's, without the clusters that few draws support.

Where clusters overlap, the two usual losses err in opposite ways. Variation of information merges
them, down to one cluster though every draw has three. Binder's loss keeps them, but sets apart each
curve that is torn between them, though no draw leaves it alone. The second is easy to undo.
"""

import numpy as np
import torch
from torch import Tensor

from torchfclust.posterior.estimate.membership import membership
from torchfclust.posterior.estimate.search import point_estimate
from torchfclust.posterior.label_arrays import as_draws, spread
from torchfclust.posterior.partitions import by_size, contingency, count_clusters

_DRAWS = 256
# Small data sets use more draws, so that Monte Carlo error seldom decides a borderline cluster.
_LABELS = 2**18


def supported_estimate(draws: Tensor, *, quick: bool = False) -> Tensor:
    """(n,) labels, numbered by size, from (draw, n) or (chain, draw, n) draws."""
    return keep_supported_clusters(binder_estimate(draws, quick=quick), draws)


def binder_estimate(draws: Tensor, *, quick: bool = False) -> Tensor:
    """The first step of `supported_estimate`."""
    # Most clusters past the draws' own number would be dissolved, and they are slow to search.
    labels = as_draws(draws)
    most = int(count_clusters(torch.from_numpy(labels[spread(len(labels), _DRAWS)])).max())
    return point_estimate(draws, "binder", most_clusters=2 * most, quick=quick)


def keep_supported_clusters(estimate: Tensor, draws: Tensor) -> Tensor:
    """Keep the clusters that are the largest part of some slot in at least half of the draws.

    The curves of the others go to their likeliest kept cluster. `estimate` is (n,), numbered by
    size, and so is the result.
    """
    labels = as_draws(draws)
    some = torch.from_numpy(labels[spread(len(labels), max(_DRAWS, _LABELS // len(estimate)))])
    draw, slot, cluster, curves = contingency(estimate, some)
    order = np.lexsort((cluster, -curves, slot, draw))
    is_first = np.diff(np.stack([draw, slot])[:, order], prepend=-1).any(axis=0)
    _, leaders = np.unique(np.stack([draw, cluster])[:, order[is_first]], axis=1)
    support = torch.from_numpy(np.bincount(leaders, minlength=int(estimate.max()) + 1))
    is_kept = 2 * support >= min(len(some), 2 * int(support.max()))
    if is_kept.all():
        return estimate
    likeliest = membership(estimate, some).masked_fill(~is_kept, -1).argmax(1)
    return by_size(torch.where(is_kept[estimate], estimate, likeliest))

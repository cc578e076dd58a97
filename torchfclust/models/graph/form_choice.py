"""Which form of the prior suits the data, judged by a short run of each.

The choice depends on the data and the model, and not on a run's seed.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, leaves_list, linkage
from scipy.spatial.distance import squareform
from torch import Tensor

from torchfclust import random
from torchfclust.models.graph.sampler import GraphSampler

TRIAL_CHAINS, TRIAL_VERTICES = 8, 128
_SWEEPS, _SPLIT_MERGE_EVERY = 12, 4
# A vertex's sign and weight can fit about this much noise, in log likelihood. So another form
# must lead the covariance form by more.
_LEAD_FOR_EACH_VERTEX = 1.0


def trial_rows(affinity: Tensor) -> Tensor:
    """The vertices to run on: all, or the most linked stretch of a tree on their affinity (n, n).

    A stretch keeps modules whole, where a random sample would thin them out.
    """
    if len(affinity) <= TRIAL_VERTICES:
        return torch.arange(len(affinity))
    stretches = torch.from_numpy(leaves_list(_tree(affinity))).long().unfold(0, TRIAL_VERTICES, 1)
    return stretches[affinity.amax(1)[stretches].sum(1).argmax()]


def choose_form(samplers: Iterable[GraphSampler]) -> str:
    """Of samplers on the CPU."""
    return max(samplers, key=_merit).form


def _merit(sampler: GraphSampler) -> float:
    n, generator, tree = sampler.n, random.seeded(0), _tree(sampler.links.affinity)
    sizes = (1, math.isqrt(n) // 2, math.isqrt(n), n)
    cuts = np.stack([fcluster(tree, max(size, 1), "maxclust") - 1 for size in sizes])
    state = sampler.init(torch.from_numpy(cuts).long().repeat(2, 1), generator)
    # The degrees could not travel far in so few sweeps, so each cut also starts with few.
    if "degrees" in sampler.learned:
        state["degrees"][len(sizes) :] = n / 2
    for sweep in range(_SWEEPS):
        state, _ = sampler.step(state, generator, split_merge=sweep % _SPLIT_MERGE_EVERY == 1)
    head_start = _LEAD_FOR_EACH_VERTEX * n * (sampler.form == "covariance")
    return float(sampler.log_marginal(state).max()) + head_start


def _tree(affinity: Tensor) -> np.ndarray:
    links = squareform(affinity.numpy() ** 0.25, checks=False)
    return linkage(links.max() - links, "average")

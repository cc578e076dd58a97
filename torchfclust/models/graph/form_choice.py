"""Which form of the prior suits the data, judged by a short run of each.

The choice depends on the data and the model, and not on a run's seed.
"""

import math

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, leaves_list, linkage
from scipy.spatial.distance import squareform
from torch import Tensor

from torchfclust import random
from torchfclust.models.graph.sampler import GraphSampler

TRIAL_CHAINS, TRIAL_VERTICES = 8, 128
_SWEEPS, _SPLIT_MERGE_EVERY = 12, 4
# A vertex's sign and weight can gain about this much log likelihood by fitting noise. So another
# form must beat the covariance form by more.
_MARGIN_FOR_EACH_VERTEX = 1.0


def trial_rows(affinity: Tensor) -> Tensor:
    """The vertices of the trial runs, given the affinity (n, n) of more than that many.

    They are the most linked run of leaves in a dendrogram. That keeps modules whole, where a
    random sample would thin them out.
    """
    runs = torch.from_numpy(leaves_list(_tree(affinity))).long().unfold(0, TRIAL_VERTICES, 1)
    return runs[affinity.amax(1)[runs].sum(1).argmax()]


def trial_score(sampler: GraphSampler) -> float:
    """The best log likelihood of a short run on the CPU, from several cuts of the dendrogram."""
    n, generator, tree = sampler.n, random.seeded(0), _tree(sampler.links.affinity)
    sizes = (1, math.isqrt(n) // 2, math.isqrt(n), n)
    cuts = np.stack([fcluster(tree, max(size, 1), "maxclust") - 1 for size in sizes])
    state = sampler.init(torch.from_numpy(cuts).long().repeat(2, 1), generator)
    # The degrees of freedom move little in so few sweeps, so each cut also starts with a low value.
    if "degrees" in sampler.learned:
        state["degrees"][len(sizes) :] = n / 2
    for sweep in range(_SWEEPS):
        state, _ = sampler.step(state, generator, split_merge=sweep % _SPLIT_MERGE_EVERY == 1)
    head_start = _MARGIN_FOR_EACH_VERTEX * n * (sampler.form == "covariance")
    return float(sampler.log_marginal(state).max()) + head_start


def _tree(affinity: Tensor) -> np.ndarray:
    links = squareform(affinity.numpy() ** 0.25, checks=False)
    return linkage(links.max() - links, "average")

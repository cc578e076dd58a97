"""Which form of the prior suits the data, judged by a short run of each."""

import math
from collections.abc import Iterable

import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from torchfclust import random
from torchfclust.models.graph.sampler import GraphSampler

_SWEEPS = 24
# A vertex's sign and weight can fit about this much noise, in log likelihood. So another form
# must lead the covariance form by more.
_LEAD_FOR_EACH_VERTEX = 1.0


def choose_form(samplers: Iterable[GraphSampler]) -> str:
    """Of samplers on the CPU. The choice depends on the data and the model, not on a run's seed."""
    return max(samplers, key=_merit).form


def _merit(sampler: GraphSampler) -> float:
    n, generator = sampler.n, random.seeded(0)
    links = squareform(sampler.points().numpy(), checks=False)
    tree = linkage(links.max() - links, "average")
    sizes = (1, math.isqrt(n), 2 * math.isqrt(n), n)
    starts = torch.stack([torch.from_numpy(fcluster(tree, k, "maxclust")) - 1 for k in sizes])
    state = sampler.init(starts.long(), generator)
    for _ in range(_SWEEPS):
        state, _ = sampler.step(state, generator)
    head_start = _LEAD_FOR_EACH_VERTEX * n * (sampler.form == "covariance")
    return float(sampler.log_marginal(state).max()) + head_start

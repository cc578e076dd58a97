"""Ward's tree on the share of coefficients that pairs of curves tie on, and its cuts.

A similarity is in SciPy's condensed form: (pair,), the upper triangle row by row.
"""

import numpy as np
import torch
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform
from sklearn.metrics import silhouette_score
from torch import Tensor

MOST_DEFAULT_CLUSTERS = 12


def shared(codes: Tensor) -> Tensor:
    """The similarity (pair,) of the columns of whole numbers (coefficient, n)."""
    return 1 - torch.pdist(codes.T.float().contiguous(), p=0) / len(codes)


def dissimilarity(similarity: Tensor, coefficients: int) -> np.ndarray:
    """1 / S, less its least value. One tie more for every pair keeps it finite."""
    ties = similarity.double().numpy() * coefficients
    return ((coefficients + 1) / (ties + 1) - 1).clip(min=0)


def ward(similarity: Tensor, coefficients: int) -> Tensor:
    """SciPy's linkage matrix, (n − 1, 4)."""
    return torch.from_numpy(linkage(dissimilarity(similarity, coefficients), "ward"))


def cut(merges: Tensor, n_clusters: int) -> Tensor:
    """Labels (..., n), with gaps in their numbers, from the linkage's pairs (..., n − 1, 2)."""
    n = merges.shape[-2] + 1
    joined = merges[..., : n - n_clusters, :].flatten(-2).long()
    nodes = torch.arange(2 * n - 1)
    parents = nodes[n : 2 * n - n_clusters].repeat_interleave(2).expand_as(joined)
    above = nodes.expand(*merges.shape[:-2], -1).scatter(-1, joined, parents)
    for _ in range(n.bit_length()):
        above = above.gather(-1, above)
    return above[..., :n].contiguous()


def default_n_clusters(similarity: Tensor, tree: Tensor, coefficients: int) -> int:
    """The cut with the best mean silhouette, or 1 if its clusters tie no more within than between.

    "No more" is by less than one coefficient, on average over the pairs.
    """
    n, apart = len(tree) + 1, squareform((1 - similarity).clamp(min=0).numpy())
    cuts = [cut(tree[:, :2], k).numpy() for k in range(2, min(MOST_DEFAULT_CLUSTERS, n - 1) + 1)]
    if not cuts:
        return 1
    best = int(np.argmax([silhouette_score(apart, each, metric="precomputed") for each in cuts]))
    together = torch.from_numpy(squareform(cuts[best][:, None] == cuts[best], checks=False))
    lead = similarity[together].mean() - similarity[~together].mean()
    return best + 2 if lead * coefficients >= 1 else 1

"""Ward's tree on the share of coefficients that pairs of curves tie on, and its cuts.

A similarity is in SciPy's condensed form: (pair,), the upper triangle row by row.
"""

import torch
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform
from torch import Tensor

_MOST_DEFAULT_CLUSTERS = 12
# Pairs within clusters must tie on one more coefficient than other pairs do, or on this share more.
_CLEAR_MARGIN = 0.02


def shared(codes: Tensor) -> Tensor:
    """The similarity (pair,) of the columns of whole numbers (coefficient, n)."""
    return 1 - torch.pdist(codes.T.float().contiguous(), p=0) / len(codes)


def ward(similarity: Tensor) -> Tensor:
    """SciPy's linkage matrix (n − 1, 4), for the dissimilarity 1 − S."""
    return torch.from_numpy(linkage((1 - similarity).clamp_(min=0).numpy(), "ward"))


def cut(merges: Tensor, n_clusters: int) -> Tensor:
    """Labels (..., n), with gaps in their numbers, from the linkage's pairs (..., n − 1, 2)."""
    n = merges.shape[-2] + 1
    joined = merges[..., : n - n_clusters, :].flatten(-2).long()
    nodes = torch.arange(2 * n - 1)
    parents = nodes[n : 2 * n - n_clusters].repeat_interleave(2).expand_as(joined)
    above = nodes.expand(*merges.shape[:-2], -1).scatter(-1, joined, parents)
    for _ in range(n.bit_length()):  # each pass doubles how far up the tree a node points
        above = above.gather(-1, above)
    return above[..., :n].contiguous()


def default_n_clusters(similarity: Tensor, tree: Tensor, coefficients: int) -> int:
    """The cut where the height grows by the largest factor, or 1 if its clusters are barely apart.

    Equal curves join at height 0, so 1 / coefficients is added before the ratios are taken.
    """
    gaps = (tree[-_MOST_DEFAULT_CLUSTERS:, 2] + 1 / coefficients).log().diff().flip(0)
    if not len(gaps):
        return 1
    n_clusters = 2 + int(gaps.argmax())
    labels = cut(tree[:, :2], n_clusters).numpy()
    together = torch.from_numpy(squareform(labels[:, None] == labels, checks=False))
    margin = similarity[together].mean() - similarity[~together].mean()
    return n_clusters if margin >= min(1 / coefficients, _CLEAR_MARGIN) else 1

"""From the labels that sites would like, to regions that the prior allows. On the CPU."""

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.nn.functional import pad

from torchfclust.kernels.allocation.slots import indicator
from torchfclust.models.spatial.regions.sites import Sites
from torchfclust.models.spatial.regions.voronoi import Centers, Voronoi

# What a site's nearest centre adds to its score, so that regions that are alike part cleanly.
_NEAREST_BONUS = 3.0


def pieces(sites: Sites, labels: np.ndarray) -> np.ndarray:
    """(chain, n) a number for each connected piece of each region."""
    first, second = sites.edges.T.numpy()
    chain, edge = np.nonzero(labels[:, first] == labels[:, second])
    ends = (chain * sites.n + first[edge], chain * sites.n + second[edge])
    graph = coo_array((np.ones(len(edge)), ends), (labels.size, labels.size))
    return connected_components(graph, directed=False)[1].reshape(labels.shape)


def admissible(voronoi: Voronoi, centers: Centers, scores: Tensor) -> tuple[Centers, Tensor]:
    """Each site's best choice, mended into connected regions. A region beyond mending goes."""
    centers = Centers(centers.sites.clone(), centers.ranks)
    while True:
        choices, slots = voronoi.choices(centers), scores.shape[1]
        nearest = indicator(voronoi.nearest(centers), slots, scores.dtype)
        wanted = (scores + _NEAREST_BONUS * nearest).masked_fill(~choices, -torch.inf).argmax(1)
        labels = _grown(voronoi.sites, _largest_pieces(voronoi.sites, wanted, slots), choices)
        sizes = indicator(labels, slots, torch.long).sum(2)
        sizes = sizes.masked_fill(centers.sites == voronoi.n, voronoi.n + 1)
        is_stranded = labels == slots
        is_faulty = is_stranded.any(1) | (sizes.amin(1) < voronoi.min_size)
        if not is_faulty.any():
            return centers, labels
        at_fault = wanted.gather(1, is_stranded.byte().argmax(1, keepdim=True))[:, 0]
        dropped = sizes.argmin(1).where(sizes.amin(1) < voronoi.min_size, at_fault)
        centers.sites[is_faulty, dropped[is_faulty]] = voronoi.n


def _largest_pieces(sites: Sites, labels: Tensor, slots: int) -> Tensor:
    """The labels, with `slots` for the sites outside their region's largest piece."""
    piece = torch.from_numpy(pieces(sites, labels.numpy())).long()
    merit = piece.flatten().bincount()[piece] * piece.numel() + piece
    best = merit.new_zeros(len(labels), slots).scatter_reduce(1, labels, merit, "amax")
    return labels.where(merit == best.gather(1, labels), slots)


def _grown(sites: Sites, labels: Tensor, choices: Tensor) -> Tensor:
    """Sites with no label take a neighbour's, for as long as any can."""
    slots = choices.shape[1]
    allowed = pad(choices.mT, (0, 1))
    while True:
        around = pad(labels, (0, 1), value=slots)[:, sites.neighbors[:-1]]
        offered = around.where(allowed.gather(2, around), slots).amin(2)
        grown = labels.where(labels < slots, offered)
        if torch.equal(grown, labels):
            return labels
        labels = grown

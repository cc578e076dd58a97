"""The map as tables on the device. The index n stands for no site, and pads uneven rows."""

from functools import cached_property

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.stats import rankdata
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchfclust.models.spatial.regions.graph import adjacency

# Distances are rounded to this many steps, so that equal ones tie despite their rounding errors.
_DISTANCE_STEPS = 2**22
_FAR = 2**30


class Sites:
    """A connected map of n sites.

    Args:
        edges: (edge, 2) on the CPU.
        apart: (n, n) the distances that make the Voronoi cells, or None to count steps.
        order: K, how many steps a site looks for other regions that it may join.

    Attributes:
        distance: (n + 1, n) whole numbers, from each centre to each site.
        linked: (n + 1, n + 1) whether two sites are neighbours.
        neighbors, ring: (n + 1, ·) the other sites within one step, and within two.
        within_order: (·, n) the sites within K steps, padded with the site itself.
        far_apart: (class, ·) a colouring: the sites of one class are over two steps apart.
    """

    def __init__(
        self, n: int, edges: Tensor, apart: Tensor | None, order: int, device: torch.device
    ) -> None:
        self.n, self.edges, self.order, self.device = n, edges, order, device
        self.graph = adjacency(n, edges)
        steps = torch.from_numpy(shortest_path(self.graph, unweighted=True)).int()
        if apart is not None:
            apart = (apart / apart.max().clamp(min=1e-300) * _DISTANCE_STEPS).round().int()
        self.distance = pad(steps if apart is None else apart, (0, 0, 0, 1), value=_FAR).to(device)
        self.linked = pad(steps == 1, (0, 1, 0, 1)).to(device)
        self.neighbors = _lists(pad(steps == 1, (0, 0, 0, 1)), n).to(device)
        self.ring = _lists(pad((steps > 0) & (steps <= 2), (0, 0, 0, 1)), n).to(device)
        nearby = _lists(steps <= order, n)
        nearby = nearby.where(nearby < n, torch.arange(n)[:, None])
        self.within_order = nearby.T.contiguous().to(device)
        self.far_apart = _lists(_classes(steps <= 2), n).to(device)
        self.ends = edges.T.to(device)

    def pieces(self, labels: Tensor) -> np.ndarray:
        """(chain, n) a number from 0 for each connected piece of each region. On the CPU."""
        (first, second), own = self.edges.T.numpy(), labels.numpy()
        chain, edge = np.nonzero(own[:, first] == own[:, second])
        ends = (chain * self.n + first[edge], chain * self.n + second[edge])
        graph = coo_array((np.ones(len(edge)), ends), (own.size, own.size))
        return connected_components(graph, directed=False)[1].reshape(own.shape)

    @cached_property
    def by_distance(self) -> np.ndarray:
        """(n, n) all the sites, from the nearest to each. On the CPU."""
        return self.distance[:-1].argsort(dim=1, stable=True).int().cpu().numpy()

    @cached_property
    def distance_ranks(self) -> np.ndarray:
        """(n, n) the rank of each centre's distance from each site, in the narrowest integer type
        that holds it, which speeds up the search. On the CPU."""
        ranks = rankdata(self.distance[:-1].cpu().numpy(), "dense", axis=0)
        return np.ascontiguousarray(ranks, np.min_scalar_type(ranks.max()))


def _lists(chosen: Tensor, filler: int) -> Tensor:
    """The columns that are true in each row."""
    rows = chosen.nonzero()[:, 1].split(chosen.sum(1).tolist())
    return pad_sequence(list(rows), batch_first=True, padding_value=filler)


def _classes(clashes: Tensor) -> Tensor:
    """(class, n) a greedy colouring."""
    colors = np.full(len(clashes), -1)
    for site, row in enumerate(clashes.numpy()):
        taken = set(colors[row].tolist())
        colors[site] = next(color for color in range(len(colors)) if color not in taken)
    return torch.from_numpy(np.arange(colors.max() + 1)[:, None] == colors)

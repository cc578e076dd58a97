"""Which sites are neighbours, from a neighbour list or from coordinates. All on the CPU."""

import numpy as np
import torch
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchfclust.data import Curves, list_some
from torchfclust.data.places import distances
from torchfclust.errors import InputError, notify

# A tolerance that keeps a lattice's diagonals unlinked when its coordinates are rounded or skewed.
_SLACK = 1.02
_NEAREST_WITNESSES = 12
_TILE_ELEMENTS = 2**21


def find_edges(curves: Curves) -> Tensor:
    """(edge, 2) the pairs of neighbours, each once. They join all the sites into one map."""
    if curves.neighbors is not None:
        linked = _joined(_listed(curves), curves)
    elif curves.coords is not None:
        linked = _gabriel_graph(distances(curves))
    else:
        raise InputError(
            "SpatialPartition needs a map: give the curves coords or neighbors "
            "(--coords FILE or --neighbors FILE)"
        )
    return linked.triu(1).nonzero()


def adjacency(n: int, edges: Tensor) -> csr_array:
    """The symmetric (n, n) matrix of the edges (edge, 2)."""
    one_way = coo_array((np.ones(len(edges)), tuple(edges.T.numpy())), (n, n)).tocsr()
    return one_way + one_way.T


def is_lattice(coords: Tensor) -> bool:
    """Whether the sites fill at least half of the crossings of some rows and columns."""
    lines = [len(axis.unique()) for axis in coords.T]
    return sum(count > 1 for count in lines) > 1 and np.prod(lines, dtype=float) <= 2 * len(coords)


def _listed(curves: Curves) -> Tensor:
    assert curves.neighbors is not None
    linked = torch.zeros(len(curves), len(curves), dtype=torch.bool)
    for site, others in enumerate(curves.neighbors):
        linked[site, list(others)] = True
    if (one_way := (linked.T & ~linked).any(1)).any():
        notify(
            "being neighbours is taken to be mutual, although these sites leave out a site that "
            f"lists them: {site_names(curves, one_way)}"
        )
    return linked | linked.T


def _joined(linked: Tensor, curves: Curves) -> Tensor:
    """Bridge the pieces of a map by the shortest links that its coordinates allow."""
    count, found = connected_components(linked.numpy(), directed=False)
    if count == 1:
        return linked
    piece = torch.from_numpy(found)
    reached = piece == piece.bincount().argmax()
    fault = (
        f"the neighbours split the map into {count} pieces, and these sites are cut off from the "
        f"largest: {site_names(curves, ~reached)}"
    )
    if curves.coords is None:
        raise InputError(f"{fault}; link them, give coords too, or fit each piece on its own")
    notify(f"{fault}; each piece is linked to the rest where they come closest")
    apart = distances(curves)
    while not reached.all():
        across = apart.masked_fill(~(reached[:, None] & ~reached), torch.inf)
        inside, outside = divmod(int(across.argmin()), len(apart))
        linked[inside, outside] = linked[outside, inside] = True
        reached |= piece == piece[outside]
    return linked


def _gabriel_graph(apart: Tensor) -> Tensor:
    """Two sites are neighbours unless a third lies in the disc of which they are a diameter.

    That gives a lattice its four neighbours. It holds a shortest spanning tree, so it is connected.
    """
    squared, n = (apart / apart.max().clamp(min=1e-300)).square(), len(apart)
    linked = ~torch.eye(n, dtype=torch.bool)
    # The nearest sites rule out nearly every pair; only the rest are tried against all sites.
    for witness in squared.topk(min(n, _NEAREST_WITNESSES), largest=False).indices.T:
        linked &= ~_lies_between(squared.gather(1, witness[:, None]), squared[witness], squared)
    for pairs in (linked & linked.T).triu(1).nonzero().split(max(1, _TILE_ELEMENTS // n)):
        first, second = pairs.T
        span = squared[first, second, None]
        linked[first, second] = ~_lies_between(squared[first], squared[second], span).any(1)
    return linked & linked.T


def _lies_between(to_first: Tensor, to_second: Tensor, span: Tensor) -> Tensor:
    """Of squared distances. A site that shares a place with either end is not between them."""
    return (to_first + to_second <= _SLACK * span) & (to_first.maximum(to_second) < span)


def site_names(curves: Curves, chosen: Tensor) -> str:
    return list_some([curves.ids[site] for site in chosen.nonzero()[:, 0].tolist()])

"""Bring the occupied slots to the front, in their order, so that the rest can be cut or added to.

`occupied` is a mask (..., slot), and so is the shape of each result.
"""

from torch import Tensor


def occupied_first(occupied: Tensor) -> Tensor:
    """The old slot that each new one takes its contents from."""
    return (~occupied).byte().argsort(dim=-1, stable=True)


def packed_places(occupied: Tensor) -> Tensor:
    """The new number of each occupied slot. An empty one gets some valid number."""
    return (occupied.cumsum(-1) - 1).clamp_(min=0)

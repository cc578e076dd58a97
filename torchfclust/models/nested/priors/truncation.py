"""How many places a cluster has for atoms: always some to spare, so that truncation never binds."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random

# Ordered atoms pass over empty places, and so need more.
_FEWEST_SPARE = {False: 4, True: 10}


def in_use(occupied: Tensor, *, is_ordered: bool) -> int:
    """The most that any pool (chain, pool, atom) needs: to its last atom, or else their number."""
    if not is_ordered:
        return int(occupied.sum(2).max())
    return int(occupied.any(0).any(0).nonzero().max()) + 1


def is_full(occupied: Tensor, *, is_ordered: bool) -> Tensor:
    """(chain,) whether any pool needs all its places."""
    return (occupied[..., -1] if is_ordered else occupied.all(2)).any(1)


def wanted(used: int, fewest: int, most: float, *, is_ordered: bool) -> int:
    return int(min(max(fewest, used + max(_FEWEST_SPARE[is_ordered], used // 4)), most))


def is_tight(used: int, places: int, *, is_ordered: bool) -> bool:
    return places - used < max(3 * _FEWEST_SPARE[is_ordered] // 4, used // 8)


def simulate(slot_of: Tensor, slots: int, concentration: Tensor, generator: Generator) -> Tensor:
    """Atoms (chain, point) for points in these slots, from sticks that are broken without end."""
    components, waiting = torch.zeros_like(slot_of), torch.ones_like(slot_of).bool()
    beta = concentration[:, None].expand(-1, slots)
    while waiting.any():
        passing = logsigmoid(-random.beta_log_odds(torch.ones_like(beta), beta, generator))
        waiting &= random.uniform(slot_of.shape, beta, generator).log() < passing.gather(1, slot_of)
        components += waiting
    return components

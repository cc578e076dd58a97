"""Seat points at atoms one block after another, each block seeing where the earlier ones sat.

The probability of a seating is known, so it serves as a Metropolis-Hastings proposal, and to
estimate the marginal likelihood of the points. Blocks grow, so thousands of points take about
ten rounds. A lane is one list of points, padded with zero features, and a host is a set of atoms.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random

# Blocks double until the atoms have taken shape, and then grow faster.
_CAREFUL_UP_TO = 128
_NEGLIGIBLE = -60.0

Scorer = Callable[[Tensor, Tensor], Tensor]
"""From moments (..., atom, feature) and features (..., point, feature) to log weights
(..., atom, point)."""


class Block(NamedTuple):
    """The next points of the first few lanes.

    Attributes:
        features: (chain, lane, 1, point, feature).
        taken: (chain, lane, point) seats to score in the first of each lane's two hosts, in place
            of drawing them. With None there is one host.
    """

    features: Tensor
    taken: Tensor | None = None


def block_edges(length: int) -> Iterator[tuple[int, int]]:
    start = 0
    while start < length:
        stop = min(max(1, start * (2 if start < _CAREFUL_UP_TO else 4)), length)
        yield start, stop
        start = stop


def seat(
    hosts: Tensor, blocks: Sequence[Block], score: Scorer, generator: Generator
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Add the points to the hosts' moments (chain, lane, host, atom, feature).

    Returns:
        The new moments, the log probability (chain, lane, host) of the seats, and for each block
        the seats (chain, lane, point) in the last host.
    """
    moments, log_probability, drawn = hosts.clone(), torch.zeros_like(hosts[..., 0, 0]), []
    for features, taken in blocks:
        lanes = features.shape[1]
        scores = score(moments[:, :lanes], features)
        scores = scores.sub_(scores.amax(3, keepdim=True)).clamp_(min=_NEGLIGIBLE)
        drawn.append(random.categorical(scores[:, :, -1], generator, 2))
        seats = torch.stack([drawn[-1]] if taken is None else [taken, drawn[-1]], 2)
        each = scores.gather(3, seats[:, :, :, None])[:, :, :, 0] - scores.exp_().sum(3).log_()
        log_probability[:, :lanes] += (each * features[..., 0]).sum(-1)
        index = seats[..., None].expand(*seats.shape, features.shape[-1])
        moments[:, :lanes].scatter_add_(3, index, features.expand_as(index))
    return moments, log_probability, drawn

"""The draws that a run hands over."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfclust.interface import State, select_chains
from torchfclust.posterior.label_arrays import spread


class Sampling(NamedTuple):
    """How the latest draws were made.

    Attributes:
        engine: "fused" or "tensor".
        scans: passes over the curves from one draw to the next.
        ladder: the powers of the likelihood in parallel tempering; (1.0,) if there was none.
    """

    engine: str
    device: str
    scans: int = 1
    ladder: tuple[float, ...] = (1.0,)


@dataclass(frozen=True, kw_only=True)
class Samples:
    """Draws on the CPU. Traces and labels are thinned by their strides, each a power of two.

    Attributes:
        traces: (chain, draw) quantities that do not depend on how the clusters are numbered.
        labels: (chain, draw, n), in a narrow integer type.
        states: some whole states of all the chains.
        start_groups: (chain,) equal for chains that share a kind of start.
        draws: the sweeps made since warm-up, kept or not.
    """

    traces: dict[str, Tensor]
    trace_stride: int
    labels: Tensor
    label_stride: int
    states: list[State]
    start_groups: Tensor
    warmup: int
    draws: int
    sampling: Sampling

    def some_states(self, most: int) -> Iterator[State]:
        """States with about `most` chains in all, spread over the sweeps and the chains."""
        chains = torch.from_numpy(spread(len(self.labels), most))
        for index in spread(len(self.states), math.ceil(most / len(chains))):
            state = select_chains(self.states[index], chains)
            yield state | {"labels": state["labels"].long()}

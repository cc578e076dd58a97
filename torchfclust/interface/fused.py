"""What the fused engine asks of a model that it covers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface.state import UNTEMPERED, Ladder, Moves, State


class Sweep(NamedTuple):
    """What a fused sweep gives.

    Attributes:
        state: the entries that the next sweep reads.
        trace: what `Sampler.trace` gives for the untempered chains.
        moves: as counts (chain, 1).
    """

    state: State
    trace: State
    moves: Moves


def seeds_for(state: State, ladder: Ladder, generator: Generator) -> Tensor:
    """(1, chain) for one fused sweep."""
    labels = state["labels"]
    return random.integers(2**32, (1, len(labels) // len(ladder)), labels, generator)


class FusedSampler(ABC):
    """A `Sampler`'s compiled counterpart on a CPU, with the same posterior and the same state.

    Making one compiles its kernel, or loads it from the disk cache.
    """

    can_temper = can_search = False

    def start(self, state: State, generator: Generator) -> State:
        """What the tensor sampler's `init` gave, made ready for the first sweep."""
        return state

    def search(self, state: State, generator: Generator, effort: int = 1) -> State:
        """For warm-up only: let each untempered chain move to a mode that is clearly better.

        Its time grows in proportion to `effort`.
        """
        return state

    def rescue(self, state: State, generator: Generator) -> State:
        """Once in a warm-up that searches: move chains out of modes that have almost no mass."""
        return state

    @abstractmethod
    def sweeps(self, state: State, seeds: Tensor, scans: int, ladder: Ladder) -> list[Sweep]:
        """Sweeps of so many scans of every replica, leaving `state` as it is.

        `seeds` (sweep, chain) are below 2³². The draws depend on them alone, and not on how the
        sweeps are divided between calls.
        """

    def sweep(
        self, state: State, generator: Generator, scans: int = 1, ladder: Ladder = UNTEMPERED
    ) -> Sweep:
        return self.sweeps(state, seeds_for(state, ladder, generator), scans, ladder)[0]

    @abstractmethod
    def complete(self, state: State, generator: Generator) -> State:
        """With the entries that `sweep` leaves out, so that the tensor sampler could go on.

        It changes none that `sweep` reads, so the draws do not depend on when it is called.
        """

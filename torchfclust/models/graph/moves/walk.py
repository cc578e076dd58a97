"""A run of Metropolis-Hastings steps that share one target."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust.interface import Moves, State
from torchfclust.kernels.metropolis import accepts, select


class Proposal(NamedTuple):
    """The entries of a state that would change, and the log Hastings ratio (chain,)."""

    changes: State
    log_hastings: Tensor


class Walk:
    """A state that accepts or rejects one proposal after another. `moves` has the outcomes."""

    def __init__(
        self, state: State, log_density: Callable[[State], Tensor], generator: Generator
    ) -> None:
        self.state, self._log_density, self._generator = dict(state), log_density, generator
        self._current = log_density(state)
        self.moves: Moves = {}

    def consider(self, proposal: Proposal, name: str | None = None) -> Tensor:
        """Returns which chains (chain, 1) accept. With a name, that is kept in `moves`."""
        proposed = self._log_density(self.state | proposal.changes)
        accepted = accepts(proposed - self._current + proposal.log_hastings, self._generator)
        self._current = torch.where(accepted, proposed, self._current)
        for entry, value in proposal.changes.items():
            self.state[entry] = select(accepted, value, self.state[entry])
        accepted = accepted[:, None]
        if name:
            self.moves[name] = accepted, torch.ones_like(accepted)
        return accepted

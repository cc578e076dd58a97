"""Checks on a running sampler, which may be a user's own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torchfclust.data import list_some
from torchfclust.errors import InputError, notify
from torchfclust.interface import Sampler, State


class FiniteCheck:
    """Catches a chain that goes non-finite. It reads many sweeps at once, not to stall a GPU.

    A trace must be finite. A state may hold infinities, such as the log odds of a certainty, but
    no NaN. `chains` are the numbers by which the user knows them.
    """

    def __init__(self, chains: Sequence[int]) -> None:
        self._chains = chains
        self.sweeps: list[int] = []
        self.traces: list[State] = []
        self._peaks: list[State] = []

    def note(self, sweep: int, trace: State, peaks: State) -> None:
        self.sweeps.append(sweep)
        self.traces.append(trace)
        self._peaks.append(peaks)

    def require(self) -> None:
        tables = [~_table(self.traces).isfinite()]
        tables += [_table(self._peaks).isnan()] if self._peaks[0] else []
        is_bad = torch.cat(tables, 1).cpu()
        for first in is_bad.flatten(1).any(1).nonzero()[:1, 0].tolist():
            names = [*self.traces[first], *self._peaks[first]]
            rows, chains = (side.unique().tolist() for side in is_bad[first].nonzero().T)
            numbers = [str(self._chains[chain]) for chain in chains]
            raise FloatingPointError(
                f"chain {list_some(numbers)} is not finite by sweep "
                f"{self.sweeps[first]}, in {', '.join(dict.fromkeys(names[row] for row in rows))}; "
                "no such draw is kept. Start a new run with dtype='float64' or less extreme priors"
            )


def require_chains_first(state: State, chains: int, sampler: Sampler) -> None:
    """Of what the sampler's `init` gave."""
    subject = f"the state that {type(sampler).__name__}.init returns"
    if not (isinstance(state, dict) and "labels" in state):
        raise InputError(f'{subject} must be a dictionary that holds "labels"')
    for name, value in state.items():
        if not (isinstance(value, Tensor) and value.shape[:1] == (chains,)):
            raise InputError(f"in {subject}, {name!r} must be a tensor with the chain axis first")


@contextmanager
def without_global_draws(sampler: Sampler) -> Iterator[None]:
    """`torch.distributions` takes no generator, so this is an easy mistake."""
    before = torch.get_rng_state()
    yield
    if not torch.equal(before, torch.get_rng_state()):
        notify(
            f"PyTorch's global generator was used during {type(sampler).__name__}.step. Unless it "
            "draws only from the generator that it is given, seeds and resuming are not exact"
        )


def peaks(state: State) -> State:
    """Each entry's maximum (chain,), which keeps a NaN and spares holding the whole state."""
    return {
        name: value.reshape(len(value), -1).amax(1)
        for name, value in state.items()
        if value.is_floating_point() and value.numel()
    }


def _table(notes: list[State]) -> Tensor:
    """(sweep, name, chain)"""
    columns = torch.stack([value for note in notes for value in note.values()])
    return columns.unflatten(0, (len(notes), -1))

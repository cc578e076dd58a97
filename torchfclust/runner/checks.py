"""Checks on a running sampler, which may be a user's own."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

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


def require_chains_first(found: Any, chains: int, source: str, *names: str) -> None:
    """That what a sampler's method gave is a dictionary of tensors with these names among them."""
    if not (isinstance(found, dict) and found.keys() >= {*names}):
        raise InputError(f"{source} must give a dictionary that holds {' and '.join(names)}")
    for name, value in found.items():
        if not (isinstance(value, Tensor) and value.shape[:1] == (chains,)):
            raise InputError(f"from {source}, {name!r} must be a tensor with the chain axis first")


def checked_step(step: Any, sampler: Sampler, state: State, generator: Generator) -> Any:
    """`step(state, generator)`, with a clear message for each mistake that is easy to make."""
    name, chains, stream = type(sampler).__name__, len(state["labels"]), torch.get_rng_state()
    copies = [(value, value.clone()) for value in state.values()]
    result = step(state, generator)
    if not (isinstance(result, tuple) and len(result) == 2):
        raise InputError(f"{name}.step must return the state and its moves, as in `state, {{}}`")
    require_chains_first(result[0], chains, f"{name}.step", "labels")
    if any(mask.ndim != 2 for masks in result[1].values() for mask in masks):
        raise InputError(f"the moves from {name}.step must be masks of shape (chain, proposal)")
    if not all(value.allclose(copy, 0, 0, equal_nan=True) for value, copy in copies):
        raise InputError(f"{name}.step must not write to the tensors of the state that it is given")
    trace = sampler.trace(result[0])
    require_chains_first(trace, chains, f"{name}.trace", "log_posterior", "n_clusters")
    if any(value.ndim > 1 for value in trace.values()):
        raise InputError(f"{name}.trace must give one number for each chain")
    if not torch.equal(stream, torch.get_rng_state()):
        notify(f"{name}.step used PyTorch's global generator, so seeds and resuming are not exact")
    return result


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

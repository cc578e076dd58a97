"""The draws that a run keeps, in bounded memory."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch

from torchfclust.data import Data
from torchfclust.errors import notify
from torchfclust.interface import Model, Sampler, State
from torchfclust.posterior import Posterior, Samples
from torchfclust.runner.distributed.sharding import Sharding

_MOST_DRAWS = 2**16
_MOST_TRACE_VALUES = 2**23
_MOST_LABELS = 2**25
# Whole states serve bands and predictions, for which a few hundred are enough.
_MOST_CHAIN_STATES = 1024
_MOST_STATE_BYTES = 2**27


def labels_kept(chains: int, n: int, draws: int) -> int:
    """The most labels that a run of so many draws holds."""
    return chains * n * min(draws, max(2, min(_MOST_LABELS // (chains * n), _MOST_DRAWS)))


class Thinned:
    """Every `stride`-th draw. When there are too many, the stride doubles and half of them go."""

    def __init__(self, stride: int = 1, entries: list[State] | None = None) -> None:
        self.stride = stride
        self.entries = entries or []
        self._on_cpu = len(self.entries)

    def copy(self) -> "Thinned":
        return Thinned(self.stride, list(self.entries))

    def wants(self, draw: int) -> bool:
        return draw % self.stride == 0

    def add(self, entry: State, most: int) -> None:
        self.entries.append(entry)
        while len(self.entries) > max(2, min(most, _MOST_DRAWS)):
            self.entries, self.stride = self.entries[::2], 2 * self.stride
            self._on_cpu = (self._on_cpu + 1) // 2

    def offload(self) -> None:
        """Move new entries to the CPU. Doing so at every draw would stall a GPU."""
        for entry in self.entries[self._on_cpu :]:
            entry.update({name: value.cpu() for name, value in entry.items()})
        self._on_cpu = len(self.entries)

    def stacked(self) -> State:
        """Entries of one shape, as tensors (chain, draw, ...)."""
        names = self.entries[0] if self.entries else ()
        return {name: torch.stack([entry[name] for entry in self.entries], 1) for name in names}

    @classmethod
    def from_stacked(cls, stride: int, stacked: State) -> "Thinned":
        draws = zip(*(value.unbind(1) for value in stacked.values()), strict=True)
        copies = ([value.clone() for value in draw] for draw in draws)
        return cls(stride, [dict(zip(stacked, draw, strict=True)) for draw in copies])


class History:
    """Scalar traces, labels and whole states, each thinned to its own budget.

    Ranks count sizes over all of them, so that they keep the same draws.
    """

    def __init__(self) -> None:
        self.traces, self.labels, self.states = Thinned(), Thinned(), Thinned()

    def copy(self) -> Self:
        """One that later draws leave alone. It shares the tensors, which never change."""
        twin = copy.copy(self)
        vars(twin).update({name: store.copy() for name, store in vars(self).items()})
        return twin

    def wants_state(self, draw: int) -> bool:
        """Whether `record` will read more of this draw than its labels."""
        return self.states.wants(draw)

    def record(self, draw: int, state: State, sampler: Sampler, sharding: Sharding) -> None:
        """All but the trace."""
        chains, n = sharding.whole_shape("labels", state["labels"])
        if not (self.labels.wants(draw) or self.states.wants(draw)):
            return
        dtype = torch.int16 if sampler.count_slots(state) <= 2**15 else torch.int32
        small = {"labels": state["labels"].to(dtype)}
        if self.labels.wants(draw):
            was_whole = self.labels.stride == 1
            self.labels.add(small, _MOST_LABELS // (chains * n))
            if was_whole and self.labels.stride > 1:
                notify(
                    "to bound memory, only evenly spaced draws of the labels are kept; "
                    "posterior.thinning gives the spacing"
                )
        if self.states.wants(draw):
            self.record_state(state | small, sharding)

    def record_trace(self, draw: int, trace: State, sharding: Sharding) -> None:
        if self.traces.wants(draw):
            size = sum(sharding.whole_shape(name, values)[0] for name, values in trace.items())
            self.traces.add(dict(trace), _MOST_TRACE_VALUES // size)

    def record_state(self, state: State, sharding: Sharding) -> None:
        chains = sharding.whole_shape("labels", state["labels"])[0]
        size = sum(
            sharding.whole_shape(name, value).numel() * value.itemsize
            for name, value in state.items()
        )
        self.states.add(state, min(_MOST_CHAIN_STATES // chains, _MOST_STATE_BYTES // size))

    def offload(self) -> None:
        for kept in (self.traces, self.labels, self.states):
            kept.offload()

    def state_dict(self) -> dict[str, Any]:
        return {
            "traces": {"stride": self.traces.stride, "stacked": self.traces.stacked()},
            "labels": {"stride": self.labels.stride, "stacked": self.labels.stacked()},
            "states": {"stride": self.states.stride, "entries": list(self.states.entries)},
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.traces = Thinned.from_stacked(**saved["traces"])
        self.labels = Thinned.from_stacked(**saved["labels"])
        self.states = Thinned(**saved["states"])

    @classmethod
    def combine(
        cls, saved: Sequence[dict[str, Any]], join: Callable[[list[State]], State]
    ) -> dict[str, Any]:
        """One history's `state_dict` from several that keep the same draws, entry by entry."""
        combined = dict(saved[0])
        for store in ("traces", "labels"):
            stacked = join([each[store]["stacked"] for each in saved])
            combined[store] = combined[store] | {"stacked": stacked}
        draws = zip(*(each["states"]["entries"] for each in saved), strict=True)
        combined["states"] = combined["states"] | {
            "entries": [join(list(parts)) for parts in draws]
        }
        return combined

    def posterior(
        self, curves: Data, model: Model, reason: str | None, samples: Samples, sampler: Sampler
    ) -> Posterior:
        return (model.posterior_type or Posterior)(curves, model, reason, samples, sampler)

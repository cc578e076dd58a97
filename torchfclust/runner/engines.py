"""The two ways to make a sweep. Both take and return a state of tensors."""

import inspect
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.errors import notify
from torchfclust.interface import (
    UNTEMPERED,
    FusedSampler,
    Ladder,
    Model,
    Moves,
    Problem,
    Sampler,
    State,
    Stepper,
    Sweep,
    select_chains,
)
from torchfclust.kernels.devices import on_one_thread
from torchfclust.runner import planning
from torchfclust.runner.checks import checked_step, peaks
from torchfclust.runner.compile.compiled import Compiled
from torchfclust.runner.distributed.sharding import Sharding
from torchfclust.runner.settings import RunSettings

# Adapting reads the state from the device, so it is not done at every sweep.
ADAPT_EVERY = 5
# Running sums start afresh this often. If the chains end warm-up in close agreement, split-merge
# is proposed only this often too.
_THOROUGH_EVERY = 10
# A tensor scan takes milliseconds however small the data, where a fused one takes microseconds.
_MOST_TENSOR_SCANS, _MOST_FUSED_SCANS = 4, 64


@dataclass(frozen=True)
class Plan:
    """How a sweep is made.

    Attributes:
        scans: passes over the curves.
        search_effort: of each chain's try for a better mode, which only warm-up may make; or 0.
        rescues: whether this one sweep of warm-up begins with `FusedSampler.rescue`.
    """

    scans: int = 1
    ladder: Ladder = UNTEMPERED
    search_effort: int = 0
    rescues: bool = False


@dataclass(frozen=True)
class Limits:
    """What an engine can do for these data.

    Attributes:
        passes: the most scans times replicas.
        cheap_scans: so many cost little beside keeping a draw.
    """

    scans: int
    passes: int
    can_temper: bool
    can_search: bool = False
    cheap_scans: int = 1


class When(NamedTuple):
    """Where a sweep stands in its run.

    Attributes:
        number: the sweeps before this one.
        ahead: the sweeps that are about to be asked for, this one included.
        is_settled: whether the chains ended warm-up in close agreement.
    """

    number: int
    ahead: int
    is_warming: bool
    is_settled: bool


class Engine(ABC):
    """A sweep makes `plan.scans` scans of every replica, and gives one draw of each chain."""

    name: str
    sampler: Sampler
    limits: Limits

    @abstractmethod
    def sweep(
        self, state: State, generator: Generator, plan: Plan, when: When
    ) -> tuple[State, Moves]:
        """The new state, and the moves that were made."""

    @abstractmethod
    def watch(self, chains: State, *, is_warming: bool) -> tuple[State, State]:
        """The untempered chains' trace, and their peaks for a `FiniteCheck`."""

    def complete(self, state: State, number: int) -> State:
        """With all its entries. Asking for them does not change the draws that follow."""
        return state


class TensorEngine(Engine):
    """Batched tensor operations, on any device and over any ranks."""

    name = "tensor"

    def __init__(self, sampler: Sampler, sharding: Sharding, passes: int, compiles: bool) -> None:
        self.sampler, self._sharding, self._compiles = sampler, sharding, compiles
        self.limits = Limits(_MOST_TENSOR_SCANS, passes, sampler.can_temper)
        sampler.prepare()
        self._keywords = inspect.signature(sampler.step).parameters
        self._steppers: dict[Ladder, Stepper] = {}
        self._compiled: dict[Any, Compiled[Any]] = {}

    def sweep(
        self, state: State, generator: Generator, plan: Plan, when: When
    ) -> tuple[State, Moves]:
        number, _, is_warming, is_settled = when
        if plan.ladder not in self._steppers:
            is_tempered = len(plan.ladder) > 1
            stepper = self.sampler.tempered(plan.ladder) if is_tempered else self.sampler
            self._steppers = {plan.ladder: stepper}
        stepper, is_due = self._steppers[plan.ladder], number % _THOROUGH_EVERY == 0
        split_merge = is_due or not is_settled
        step = self._step_of(stepper, split_merge=split_merge, recount=is_due)
        if self._compiles and not is_warming:
            # A compiled scan always recounts, so there are only two to compile.
            step = self._once_compiled(split_merge, self._step_of(stepper, split_merge=split_merge))
        elif number == 0:
            step = partial(checked_step, step, self.sampler)
        for _ in range(min(plan.scans, _MOST_TENSOR_SCANS)):
            state, moves = step(_contiguous(state), generator)
        if (number + 1) % ADAPT_EVERY == 0:
            if is_warming:
                state = self.sampler.search(state, generator)
            state = self._sharding.adapt(stepper, state, generator, is_warming)
        return _contiguous(state), moves

    def watch(self, chains: State, *, is_warming: bool) -> tuple[State, State]:
        def watch(state: State, generator: Generator) -> tuple[State, State]:
            return self.sampler.trace(state), peaks(state)

        # Warm-up changes the shapes too often to compile.
        own = self._once_compiled("watch", watch) if self._compiles and not is_warming else watch
        return own(chains, random.seeded(0, chains["labels"].device))  # nothing is drawn

    def _step_of(self, stepper: Stepper, **keywords: bool) -> Any:
        """A sampler need not take these keywords."""
        taken: dict[str, Any] = {
            name: value for name, value in keywords.items() if name in self._keywords
        }
        return partial(stepper.step, **taken)

    def _once_compiled(self, key: Any, function: Any) -> Any:
        if key not in self._compiled:
            self._compiled[key] = Compiled(function, captures=self.sampler.can_be_captured)
        return self._compiled[key]


class FusedEngine(Engine):
    """Compiled loops on a CPU, with the chains shared out over threads.

    Waking the threads costs as much as a short sweep, so one call makes several. A sweep's seeds
    come from its number, so those made ahead can be dropped if the plan changes or the run stops.
    """

    name = "fused"

    def __init__(
        self, sampler: Sampler, fused: FusedSampler, seed: int, cheap: int, passes: int
    ) -> None:
        self.sampler, self._fused, self._seed = sampler, fused, seed
        self.limits = Limits(_MOST_FUSED_SCANS, passes, fused.can_temper, fused.can_search, cheap)
        self._latest, self._ahead = Sweep({}, {}, {}), deque[Sweep]()
        self._next = 0, Plan()

    def sweep(
        self, state: State, generator: Generator, plan: Plan, when: When
    ) -> tuple[State, Moves]:
        if when.number == 0:
            state = self._fused.start(state, generator)
        if plan.rescues:
            state = self._fused.rescue(state, generator)
        if plan.search_effort:
            state = self._fused.search(state, generator, plan.search_effort)
        if not (self._ahead and state is self._latest.state and self._next == (when.number, plan)):
            # One call does no more work than the longest sweep may, so that Ctrl-C is not delayed.
            affordable = self.limits.passes // (plan.scans * len(plan.ladder))
            count = 1 if plan.search_effort else max(min(when.ahead, affordable), 1)
            seeds = self._seeds(when.number, count, len(state["labels"]) // len(plan.ladder))
            self._ahead = deque(self._fused.sweeps(state, seeds, plan.scans, plan.ladder))
        self._latest, self._next = self._ahead.popleft(), (when.number + 1, plan)
        return self._latest.state, self._latest.moves

    def watch(self, chains: State, *, is_warming: bool) -> tuple[State, State]:
        # Whatever is not finite in the state reaches the log posterior.
        return self._latest.trace or self.sampler.trace(chains), {}

    def complete(self, state: State, number: int) -> State:
        own = np.random.SeedSequence([self._seed, number]).generate_state(1)[0]
        with on_one_thread():
            whole = self._fused.complete(state, random.seeded(int(own)))
            # Copies, since a view would keep the other sweeps of its call in memory and on disk.
            return _contiguous({name: value.clone() for name, value in whole.items()})

    def _seeds(self, first: int, sweeps: int, chains: int) -> Tensor:
        stream = np.random.PCG64(self._seed).advance(first * chains)
        return torch.from_numpy((stream.random_raw((sweeps, chains)) >> 32).astype(np.int64))


def engine_for(
    problem: Problem,
    settings: RunSettings,
    began_with: str | None,
    sampler: Sampler,
    sharding: Sharding,
) -> Engine:
    """The one that the run began with, wherever that can run, or else the one for a new run."""
    wanted = began_with or planning.engine(problem, settings)
    cheap, passes = planning.passes(problem, settings.chains)
    if wanted == "fused" and (settings.device != "cpu" or settings.rank_count > 1):
        notify("the fused engine runs in one process on a CPU, so the tensor engine takes over")
    elif wanted == "fused" and (fused := fused_twin(problem.model, sampler)):
        return FusedEngine(sampler, fused, settings.seed, cheap, passes)
    return TensorEngine(sampler, sharding, passes, settings.compile is True)


def fused_twin(model: Model, sampler: Sampler) -> FusedSampler | None:
    """Or None, with a notice, if Numba is missing, does not suit NumPy, or cannot compile."""
    try:
        return model.fuse(sampler)
    except MemoryError:
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".strip().splitlines()[0]
        notify(f"Numba does not work ({reason}), so the slower tensor engine is used")
        return None


def _contiguous(state: State) -> State:
    """Strides can change rounding, and a checkpoint does not promise to keep them."""
    return {name: value.contiguous() for name, value in state.items()}


def untempered(state: State, ladder: Ladder) -> State:
    """The replicas at power 1."""
    if len(ladder) == 1:
        return state
    return select_chains(state, slice(len(state["labels"]) // len(ladder)))


def reladdered(state: State, before: Ladder, after: Ladder) -> State:
    """Replicas that a longer ladder needs start as copies of their chain."""
    if len(after) == len(before):
        return state
    return {
        name: value.repeat(len(after), *[1] * (value.ndim - 1))
        for name, value in untempered(state, before).items()
    }

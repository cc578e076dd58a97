"""What a run asks of its sampler at every sweep, eagerly or compiled."""

from functools import partial

from torch import Generator

from torchfclust.models.base import Moves, Sampler, State
from torchfclust.runner.compiling import Compiled
from torchfclust.runner.finite import peaks


class Sweeps:
    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler

    def step(
        self, state: State, generator: Generator, *, jump: bool, recount: bool
    ) -> tuple[State, Moves]:
        return self.sampler.step(state, generator, jump=jump, recount=recount)

    def watch(self, state: State, generator: Generator) -> tuple[State, State]:
        """The state's trace, and its peaks for a `FiniteCheck`. Nothing is drawn."""
        return self.sampler.trace(state), peaks(state)


class CompiledSweeps(Sweeps):
    """Each part is compiled when it is first asked for."""

    def __init__(self, sampler: Sampler) -> None:
        super().__init__(sampler)
        # With static shapes every sweep counts afresh, so only the jumps make a second kind.
        compiled = partial(Compiled, captures=sampler.can_be_captured)
        self._steps = {jump: compiled(partial(sampler.step, jump=jump)) for jump in (False, True)}
        self._watch = compiled(Sweeps(sampler).watch)

    def step(
        self, state: State, generator: Generator, *, jump: bool, recount: bool
    ) -> tuple[State, Moves]:
        return self._steps[jump](state, generator)

    def watch(self, state: State, generator: Generator) -> tuple[State, State]:
        return self._watch(state, generator)

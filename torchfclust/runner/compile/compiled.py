"""Fuse a whole sweep with torch.compile, and fall back on eager code if that fails."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Generator, Tensor, fx

from torchfclust import random
from torchfclust.errors import notify
from torchfclust.interface import State
from torchfclust.runner.compile.capture import Captured
from torchfclust.runner.compile.recording import Flat, Recording

Result = TypeVar("Result")

_FAILURE = "the sweep could not be {what}, so it runs more slowly ({reason})"


class Compiled(Generic[Result]):
    """`function(state, generator)`, compiled afresh whenever the state's shapes change."""

    def __init__(
        self, function: Callable[[State, Generator], Result], captures: bool = True
    ) -> None:
        self._function, self._captures = function, captures
        self._shapes: list[tuple[str, torch.Size]] = []
        self._built: tuple[Flat, Recording] | None = None
        self._has_failed = False

    def __call__(self, state: State, generator: Generator) -> Result:
        shapes = sorted((name, value.shape) for name, value in state.items())
        if shapes != self._shapes and not self._has_failed:
            self._built = self._build({name: state[name] for name, _ in shapes}, generator)
            self._shapes, self._has_failed = shapes, self._built is None
        if self._built is None:
            return self._function(state, generator)
        run, recording = self._built
        return recording.nested(run([state[name] for name, _ in shapes], generator))

    def _build(self, state: State, generator: Generator) -> tuple[Flat, Recording] | None:
        inputs = list(state.values())
        try:
            recording = Recording(self._function, state)
            run = recording.played_by(fuse(recording.graph))
            run(inputs, random.seeded(0, generator.device))  # the first call compiles
        except Exception as error:  # a missing compiler, a full cache, a fault in the backend
            notify(_FAILURE.format(what="compiled", reason=_first_line(error)))
            return None
        if self._captures and inputs[0].is_cuda:
            try:
                run = Captured(run, inputs, generator)
            except RuntimeError as error:
                notify(_FAILURE.format(what="captured as a CUDA graph", reason=_first_line(error)))
        return run, recording


def fuse(graph: fx.GraphModule) -> Callable[..., Sequence[Tensor]]:
    # `Compiled` checks the shapes itself, and nothing else in a recording can change.
    options: dict[str, Any] = {
        "guard_filter_fn": torch.compiler.skip_all_guards_unsafe,
        "size_asserts": False,
    }
    # On a CPU, calling the kernels from C++ avoids Python's overhead. A GPU has its CUDA graph.
    options["cpp_wrapper"] = next(iter(graph.graph.nodes)).meta["val"].is_cpu
    return torch.compile(graph, fullgraph=True, dynamic=False, options=options)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__

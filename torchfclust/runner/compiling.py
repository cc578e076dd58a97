"""Fuse a whole sweep with torch.compile, and fall back on eager code if that fails.

The sweep is first recorded as a flat graph of tensor operations, so the models need not be written
for the compiler. Its random draws stay outside the fused kernels and keep their order, so a
compiled sweep uses the stream as an eager one on a GPU does.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import torch
from torch import Generator, Tensor, fx
from torch.utils import _pytree as pytree

from torchfclust import random
from torchfclust.errors import notify
from torchfclust.kernels.devices import static_shapes
from torchfclust.models.base import State
from torchfclust.runner.capture import Captured

Result = TypeVar("Result")
Flat = Callable[[list[Tensor], Generator], Sequence[Tensor]]
"""A function of the state's tensors, in order."""

_STREAM: ContextVar[Generator] = ContextVar("stream")
_OPTIONS = {"size_asserts": False}
_FAILURE = "the sweep could not be {what}, so it runs as it is, more slowly ({reason})"


class Compiled(Generic[Result]):
    """`function(state, generator)`, compiled afresh whenever the state's shapes change."""

    def __init__(self, function: Callable[[State, Generator], Result]) -> None:
        self._function = function
        self._shapes: list[tuple[str, torch.Size]] = []
        self._built: tuple[Flat, pytree.TreeSpec] | None = None
        self._has_failed = False

    def __call__(self, state: State, generator: Generator) -> Result:
        shapes = sorted((name, value.shape) for name, value in state.items())
        inputs = [state[name] for name, _ in shapes]
        if shapes != self._shapes and not self._has_failed:
            self._built = self._build(dict(sorted(state.items())), generator)
            self._shapes, self._has_failed = shapes, self._built is None
        if self._built is None:
            return self._function(state, generator)
        run, layout = self._built
        return layout.unflatten(run(inputs, generator))

    def _build(self, state: State, generator: Generator) -> tuple[Flat, pytree.TreeSpec] | None:
        inputs = list(state.values())
        try:
            graph, layout = record(self._function, state)
            run = drawing(fuse(graph))
            run(inputs, random.seeded(0, generator.device))  # the first call compiles
        except Exception as error:  # a missing compiler, a full cache, a fault in the backend
            notify(_FAILURE.format(what="compiled", reason=_first_line(error)))
            return None
        if inputs[0].is_cuda:
            try:
                run = Captured(run, inputs, generator)
            except RuntimeError as error:
                notify(_FAILURE.format(what="captured as a CUDA graph", reason=_first_line(error)))
        return run, layout


def record(
    function: Callable[[State, Generator], Any], state: State
) -> tuple[fx.GraphModule, pytree.TreeSpec]:
    """The function's operations, and how its flat results nest. Raises if it reads a value back."""
    from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

    scratch = random.seeded(0, state["labels"].device)

    def flat(*values: Tensor) -> list[Tensor]:
        return pytree.tree_leaves(function(dict(zip(state, values, strict=True)), scratch))

    with static_shapes():
        # A real run comes first, since what a sampler builds on first use must hold real values.
        layout = pytree.tree_structure(function(state, scratch))
        graph = make_fx(flat, tracing_mode="fake", _allow_non_fake_inputs=True)(*state.values())
    _chain_the_draws(graph)
    return graph, layout


def fuse(graph: fx.GraphModule) -> Callable[..., Sequence[Tensor]]:
    return torch.compile(graph, fullgraph=True, dynamic=False, options=dict(_OPTIONS))


def drawing(graph: Callable[..., Sequence[Tensor]]) -> Flat:
    """A recorded or fused graph as a function of a generator too."""

    def run(inputs: list[Tensor], generator: Generator) -> Sequence[Tensor]:
        token = _STREAM.set(generator)
        try:
            return graph(*inputs)
        finally:
            _STREAM.reset(token)

    return run


def _chain_the_draws(module: fx.GraphModule) -> None:
    """Swap each draw for one that finds its own generator, which the compiler cannot take.

    Each is handed the one before, so that the compiler can neither reorder nor merge them.
    """
    graph, ours, aten = module.graph, torch.ops.torchfclust, torch.ops.aten
    previous = next(iter(graph.nodes))
    for node in list(graph.nodes):
        if torch.Tag.nondeterministic_seeded not in getattr(node.target, "tags", ()):
            continue
        made = node.meta["val"]
        if node.target is aten._standard_gamma.default:
            node.target, node.args = ours.gamma.default, (previous, node.args[0])
        elif node.target is aten.randint.generator:
            node.target, node.args = ours.integers.default, (previous, *node.args)
        else:
            kinds = {aten.rand.generator: ours.uniform, aten.randn.generator: ours.normal}
            node.target, node.args = kinds[node.target].default, (previous, *node.args, made.dtype)
        node.kwargs, previous = {}, node
    graph.eliminate_dead_code(lambda node: node.op != "get_attr" or bool(node.users))
    module.recompile()


def _define(name: str, arguments: str, draw: Callable[..., Tensor]) -> None:
    """`draw` takes the tensor drawn before, the arguments, and a generator."""
    full_name = f"torchfclust::{name}"
    torch.library.define(full_name, f"(Tensor previous, {arguments}) -> Tensor")
    torch.library.impl(full_name, ("cpu", "cuda"), lambda *given: draw(*given, _STREAM.get()))
    torch.library.register_fake(full_name, lambda *given: draw(*given, None))


def _filled(fill: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda like, size, dtype, stream: fill(
        like.new_empty(size, dtype=dtype), generator=stream
    )


_define("uniform", "int[] size, ScalarType dtype", _filled(Tensor.uniform_))
_define("normal", "int[] size, ScalarType dtype", _filled(Tensor.normal_))
_define("gamma", "Tensor shape", lambda _, shape, stream: random.gamma(shape.contiguous(), stream))
_define(
    "integers",
    "int high, int[] size",
    lambda like, high, size, stream: random.integers(high, size, like, stream),
)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__

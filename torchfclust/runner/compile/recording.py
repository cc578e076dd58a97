"""A sweep as a flat graph of tensor operations, so that no model need be written for a compiler.

A compiler cannot take a generator. Uniform and normal noise is therefore drawn beforehand, in one
call for each kind, and passed in. Gammas depend on the sweep itself, and go through an operation
that finds the generator on its own.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Generator, Tensor, fx
from torch.utils import _pytree as pytree

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.devices import static_shapes
from torchfclust.runner.compile.rewrites import REWRITES_FOR_CPU

Flat = Callable[[list[Tensor], Generator], Sequence[Tensor]]
"""A function of the state's tensors, in order."""

_aten = torch.ops.aten
_NOISES = {
    _aten.rand.generator: torch.rand,
    _aten.randn.generator: torch.randn,
    _aten.randint.generator: torch.randint,
}
_STREAM: ContextVar[Generator] = ContextVar("stream")

_GAMMA = "torchfclust::gamma"
torch.library.define(_GAMMA, "(Tensor shape, Tensor previous) -> Tensor")
torch.library.impl(
    _GAMMA, ("cpu", "cuda"), lambda shape, _: random.gamma(shape.contiguous(), _STREAM.get())
)
torch.library.register_fake(_GAMMA, lambda shape, _: shape.new_empty(shape.shape))


class Recording:
    """Of `function(state, generator)`, at these shapes. It raises if that reads a value back."""

    def __init__(self, function: Callable[[State, Generator], Any], state: State) -> None:
        from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

        self._device = state["labels"].device
        scratch = random.seeded(0, self._device)

        def flat(*values: Tensor) -> list[Tensor]:
            return pytree.tree_leaves(function(dict(zip(state, values, strict=True)), scratch))

        rewrites = REWRITES_FOR_CPU if self._device.type == "cpu" else {}
        with static_shapes():
            # A real run comes first: what a sampler builds on first use must hold real values.
            self._layout = pytree.tree_structure(function(state, scratch))
            trace = make_fx(flat, rewrites, tracing_mode="fake", _allow_non_fake_inputs=True)
            # Copies, since entries that are one tensor now may not be so later.
            self.graph = trace(*(value.clone() for value in state.values()))
        self._noises = _move_the_draws_out(self.graph)

    def played_by(self, graph: Callable[..., Sequence[Tensor]]) -> Flat:
        """`graph` is this recording's, or a compiled form of it."""

        def run(inputs: list[Tensor], generator: Generator) -> Sequence[Tensor]:
            noises = [
                draw(*bounds, (size,), dtype=dtype, device=self._device, generator=generator)
                for (draw, bounds, dtype), size in self._noises.items()
            ]
            token = _STREAM.set(generator)
            try:
                return graph(*inputs, *noises)
            finally:
                _STREAM.reset(token)

        return run

    def nested(self, results: Sequence[Tensor]) -> Any:
        """Flat results, in the form that the function gives them."""
        return self._layout.unflatten(results)


def _move_the_draws_out(module: fx.GraphModule) -> dict[tuple[Any, ...], int]:
    """Returns how much of each kind of noise the graph now takes, as further inputs."""
    graph = module.graph
    last_input = previous_gamma = graph.find_nodes(op="placeholder")[-1]
    sources: dict[tuple[Any, ...], fx.Node] = {}
    sizes: dict[tuple[Any, ...], int] = defaultdict(int)
    for node in list(graph.nodes):
        if torch.Tag.nondeterministic_seeded not in getattr(node.target, "tags", ()):
            continue
        if node.target is _aten._standard_gamma.default:
            # Each is handed the one before, so that a compiler can neither reorder nor merge them.
            node.target, node.args = (
                torch.ops.torchfclust.gamma.default,
                (node.args[0], previous_gamma),
            )
            previous_gamma = node
            continue
        *bounds, shape = node.args
        kind = _NOISES[node.target], tuple(bounds), node.meta["val"].dtype
        if kind not in sources:
            with graph.inserting_after(last_input):
                last_input = sources[kind] = graph.placeholder(f"noise_{len(sources)}")
        start, size = sizes[kind], math.prod(shape)
        sizes[kind] += size
        with graph.inserting_before(node):
            piece = graph.call_function(_aten.narrow.default, (sources[kind], 0, start, size))
            # A copy, since the sweep may write over its noise.
            piece = graph.call_function(_aten.clone.default, (piece,))
        node.target, node.args, node.kwargs = _aten.view.default, (piece, shape), {}
    graph.eliminate_dead_code(lambda node: node.op != "get_attr")  # the generator
    module.recompile()
    return dict(sizes)

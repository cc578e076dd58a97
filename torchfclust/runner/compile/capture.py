"""Replay a sweep's kernels as one CUDA graph, which spares the host a launch for each."""

from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor


class Captured:
    """`function(inputs, generator)`, for inputs of these shapes and for this generator alone.

    The function must have run once already. A replay reads and writes fixed buffers, so the inputs
    are copied in and the results are copied out.
    """

    def __init__(
        self,
        function: Callable[[list[Tensor], Generator], Sequence[Tensor]],
        inputs: list[Tensor],
        generator: Generator,
    ) -> None:
        self._inputs, self._generator = [value.clone() for value in inputs], generator
        self._graph = torch.cuda.CUDAGraph()
        # Each replay then moves the stream on, as the function itself would.
        self._graph.register_generator_state(generator)
        with torch.cuda.graph(self._graph):
            self._results = function(self._inputs, generator)

    def __call__(self, inputs: list[Tensor], generator: Generator) -> list[Tensor]:
        assert generator is self._generator, "the graph draws from the stream it was captured with"
        for buffer, value in zip(self._inputs, inputs, strict=True):
            buffer.copy_(value)
        self._graph.replay()
        return [result.clone() for result in self._results]

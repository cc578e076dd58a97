"""Compiled label draws and cluster sums, for the tensor engine on large data sets on a CPU.

Tensor operations would pass over the scores a dozen times, and multiply by a matrix of zeros and
ones to form the sums. Here a thread scores a tile of curves and draws their labels while the scores
are still in its cache, and each curve is added only to the sums of the cluster that it is in.

Nothing here depends on the number of threads: the uniforms are drawn beforehand, and one thread
adds up all the curves of a chain, in order.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchfclust.kernels.devices import on_one_thread
from torchfclust.kernels.fused import jit
from torchfclust.kernels.fused.draws import NEGLIGIBLE
from torchfclust.kernels.fused.jit import Flags, Floats, Integers, inlined


class TileKernels:
    """For features of one dtype. Making it compiles the kernels, or loads them from the cache."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype
        matrix, cube = (torch.empty([1] * axes, dtype=dtype).numpy() for axes in (2, 3))
        labels, is_open = np.empty((1, 1), np.int64), np.empty((1, 1), bool)
        self._redraw = jit.load(_redraw, cube, matrix, is_open, labels)
        self._move = jit.load(_move, 0, 1, cube, labels, labels, np.empty((1, 1, 1)))

    def redraw(self, log_odds: Tensor, uniforms: Tensor, is_open: Tensor, labels: Tensor) -> Tensor:
        """New labels (chain, rows), from log odds (rows, chain, slot) that it overwrites.

        Args:
            uniforms: (chain, rows) on [0, 1).
            is_open: (chain, slot). A curve in a closed slot stays there.
        """
        # Compiled code checks no shapes, and `expand` does.
        rows, chains, slots = log_odds.shape
        drawn = torch.empty(chains, rows, dtype=torch.long).copy_(labels)
        log_uniforms = (1 - uniforms).log_().expand(chains, rows)
        self._redraw(*_arrays(log_odds, log_uniforms, is_open.expand(chains, slots), drawn))
        return drawn

    def move(self, total: Tensor, block: Tensor, before: Tensor, after: Tensor) -> None:
        """Take the curves whose labels (chain, rows) changed out of one sum and into another.

        Args:
            total: float64 (chain, slot, feature), contiguous. The label `slots` is in no sum.
            block: (rows, feature) or (chain, rows, feature).
        """
        (chains, _, width), rows = total.shape, block.shape[-2]
        before, after = (each.long().expand(chains, rows) for each in (before, after))
        block = block.to(self._dtype).expand(chains if block.ndim == 3 else 1, rows, width)
        threads = jit.Threads()
        threads.share(self._move, chains, [_arrays(block, before, after, total)] * threads.count)

    @staticmethod
    def on_threads(tasks: Iterable[Callable[[], None]]) -> None:
        """Run tasks that call PyTorch, each on one thread, starting while more are being made.

        Handing each product to PyTorch's own threads would leave them idle, but spinning, during
        the draw that follows it.
        """
        with on_one_thread() as threads:
            pool = ThreadPoolExecutor(threads, "torchfclust", torch.set_num_threads, (1,))
            try:
                for call in [pool.submit(torch.inference_mode()(task)) for task in tasks]:
                    call.result()
            finally:
                pool.shutdown(cancel_futures=True)


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(tensor.detach().contiguous().numpy() for tensor in tensors)


def _redraw(log_odds: Floats, log_uniforms: Floats, is_open: Flags, labels: Integers) -> None:
    """Draw the labels in place by the inverse CDF, with each curve's current slot ordered last.

    Most curves clearly belong where they are. If every other slot's odds against the current one
    are below uniform / slots, their sum is below the uniform, so the curve stays and no exp is due.
    """
    rows, chains, slots = log_odds.shape
    log_slots = math.log(slots)
    for i in range(rows):
        for chain in range(chains):
            label, log_uniform = labels[chain, i], log_uniforms[chain, i]
            if not 0 <= label < slots:
                raise IndexError("a label names no slot")
            odds = log_odds[i, chain]
            cutoff = odds.dtype.type(odds[label] + log_uniform - log_slots)
            contenders = np.int32(0)  # narrow types let a CPU compare more slots at once
            for slot in range(slots):
                contenders = np.int32(contenders + (odds[slot] >= cutoff))
            if contenders > 1 and is_open[chain, label]:
                labels[chain, i] = _invert(odds, label, math.exp(log_uniform))


@inlined
def _invert(log_odds: Floats, label: int, uniform: float) -> int:
    """The first other slot where the CDF reaches `uniform`, else `label`. Overwrites the odds."""
    own = top = log_odds[label]
    for slot in range(len(log_odds)):
        top = max(top, log_odds[slot])
    cumulative, total = log_odds, 0.0
    for slot in range(len(log_odds)):
        if slot != label and log_odds[slot] - top > NEGLIGIBLE:
            total += math.exp(log_odds[slot] - top)
        cumulative[slot] = total
    threshold = uniform * (cumulative[-1] + math.exp(own - top))
    for slot in range(len(log_odds)):
        if cumulative[slot] >= threshold:
            return slot
    return label


def _move(
    first: int, past: int, block: Floats, before: Integers, after: Integers, total: Floats
) -> None:
    """`TileKernels.move` for chains `first` up to `past`, reading each curve once for them all."""
    slots, width = total.shape[1:]
    for i in range(block.shape[1]):
        for chain in range(first, past):
            left, joined = before[chain, i], after[chain, i]
            if left == joined:
                continue
            if not (0 <= left <= slots and 0 <= joined <= slots):
                raise IndexError("a label names no slot")
            curve = block[chain if len(block) > 1 else 0, i]
            if joined < slots:
                for j in range(width):
                    total[chain, joined, j] += curve[j]
            if left < slots:
                # An emptied slot is set to exactly zero, which clears its rounding errors.
                stays = 1.0 if total[chain, left, width - 1] > 1 else 0.0
                for j in range(width):
                    total[chain, left, j] = (total[chain, left, j] - curve[j]) * stays

"""What follows the matrix product on a large table: the draw of the labels, and their sums.

Tensor operations would pass over the scores a dozen times, and multiply by a matrix of zeros and
ones to form the sums. Here a thread scores a tile of curves and draws their labels while the scores
are still in its cache, and each curve is added only to the sums of the cluster that it is in.

Nothing here depends on the number of threads: the uniforms are drawn beforehand, and one thread
adds up all the curves of a chain, in order.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchfclust.kernels.fused import jit
from torchfclust.kernels.fused.draws import NEGLIGIBLE
from torchfclust.kernels.fused.jit import Flags, Floats, Integers, inlined


class TileKernels:
    """For features of one dtype. Making it compiles the kernels, or loads them from the cache."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype
        vector, matrix, cube = (torch.empty([1] * axes, dtype=dtype).numpy() for axes in (1, 2, 3))
        labels, is_open = np.empty((1, 1), np.int64), np.empty((1, 1), bool)
        self._redraw = jit.load(_redraw, cube, matrix, is_open, labels, vector, vector)
        self._move = jit.load(_move, 0, 1, cube, labels, labels, np.empty((1, 1, 1)))

    def redraw(self, log_odds: Tensor, uniforms: Tensor, is_open: Tensor, labels: Tensor) -> Tensor:
        """New labels (chain, rows), from log odds (chain, slot, rows) that it overwrites."""
        chains, slots, rows = log_odds.shape
        drawn = _checked(labels, (chains, rows), slots - 1).clone()
        is_open = is_open.expand(chains, slots)
        scratch = log_odds.new_empty(2, rows)
        self._redraw(*_arrays(log_odds, uniforms, is_open, drawn, *scratch))
        return drawn

    def move(self, total: Tensor, block: Tensor, before: Tensor, after: Tensor) -> None:
        """Take the curves whose labels (chain, rows) changed out of one sum and into another.

        Args:
            total: float64 (chain, slot, feature), contiguous. The label `slots` is in no sum.
            block: (rows, feature) or (chain, rows, feature).
        """
        (chains, slots, width), rows = total.shape, block.shape[-2]
        before, after = (_checked(each, (chains, rows), slots) for each in (before, after))
        block = block.to(self._dtype).expand(chains if block.ndim == 3 else 1, rows, width)
        threads = jit.Threads()
        threads.share(self._move, chains, [_arrays(block, before, after, total)] * threads.count)

    @staticmethod
    def on_threads(tasks: Iterable[Callable[[], None]]) -> None:
        """Run tasks that call PyTorch, each on one thread, starting while more are being made.

        Handing each product to PyTorch's own threads would leave them idle, but spinning, during
        the draw that follows it.
        """
        with _pytorch_on_one_thread() as threads:
            pool = ThreadPoolExecutor(threads, "torchfclust", torch.set_num_threads, (1,))
            try:
                for call in [pool.submit(torch.inference_mode()(task)) for task in tasks]:
                    call.result()
            finally:
                pool.shutdown(cancel_futures=True)


@contextmanager
def _pytorch_on_one_thread() -> Iterator[int]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield threads
    finally:
        torch.set_num_threads(threads)


def _checked(labels: Tensor, shape: tuple[int, int], most: int) -> Tensor:
    """Compiled code would write wherever a stray label points."""
    lowest, highest = labels.aminmax()
    if labels.shape != shape or lowest < 0 or highest > most:
        raise IndexError(f"labels must have shape {shape}, and lie between 0 and {most}")
    return labels.long().contiguous()


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(tensor.detach().contiguous().numpy() for tensor in tensors)


def _redraw(
    log_odds: Floats, uniforms: Floats, is_open: Flags, labels: Integers, own: Floats, best: Floats
) -> None:
    """By the inverse CDF, with the current slot last. `own` and `best` are scratch space.

    Most curves are sure of their slot. Their best rival alone then shows that the uniform falls in
    it, which spares them an exponential for each slot.
    """
    chains, slots, rows = log_odds.shape
    for chain in range(chains):
        rivals = log_odds[chain]
        for i in range(rows):
            own[i], best[i] = rivals[labels[chain, i], i], -math.inf
            rivals[labels[chain, i], i] = -math.inf
        for slot in range(slots):
            for i in range(rows):
                best[i] = rivals[slot, i] if rivals[slot, i] > best[i] else best[i]
        for i in range(rows):
            label, uniform, lead = labels[chain, i], 1.0 - uniforms[chain, i], best[i] - own[i]
            if is_open[chain, label] and lead > NEGLIGIBLE and uniform <= slots * math.exp(lead):
                labels[chain, i] = _invert(rivals[:, i], own[i], best[i], uniform, label)


@inlined
def _invert(rivals: Floats, own: float, best: float, uniform: float, label: int) -> int:
    """The first rival at which the CDF reaches `uniform`, or else `label`. Overwrites `rivals`."""
    top, total = max(own, best), 0.0
    for slot in range(len(rivals)):
        if rivals[slot] - top > NEGLIGIBLE:
            total += math.exp(rivals[slot] - top)
        rivals[slot] = total
    threshold = uniform * (rivals[-1] + math.exp(own - top))
    for slot in range(len(rivals)):
        if rivals[slot] >= threshold:
            return slot
    return label


def _move(
    first: int, past: int, block: Floats, before: Integers, after: Integers, total: Floats
) -> None:
    """For the chains from `first` up to `past`, which share each read of a curve."""
    slots, width = total.shape[1:]
    for i in range(block.shape[1]):
        for chain in range(first, past):
            left, joined = before[chain, i], after[chain, i]
            if left == joined:
                continue
            curve = block[chain if len(block) > 1 else 0, i]
            if joined < slots:
                for j in range(width):
                    total[chain, joined, j] += curve[j]
            if left < slots:
                # The last curve to leave takes the rounding errors with it.
                stays = 1.0 if total[chain, left, width - 1] > 1 else 0.0
                for j in range(width):
                    total[chain, left, j] = (total[chain, left, j] - curve[j]) * stays

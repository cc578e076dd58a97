"""What a sweep may assume of the device that it runs on."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_IS_STATIC = ContextVar("is_static", default=False)


def reads_are_free(tensor: Tensor) -> bool:
    """Whether Python code may branch on this tensor's values. On a GPU, reading them forces a
    synchronisation, and a sweep that is being compiled has no values yet."""
    return tensor.is_cpu and not _IS_STATIC.get()


@contextmanager
def static_shapes() -> Iterator[None]:
    """Within it, a CPU takes the path that a GPU takes."""
    token = _IS_STATIC.set(True)
    try:
        yield
    finally:
        _IS_STATIC.reset(token)


@contextmanager
def on_one_thread() -> Iterator[int]:
    """Keep PyTorch to one thread, and give the number that it had.

    Its other threads spin for milliseconds after each operation, on cores that our threads need.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield threads
    finally:
        torch.set_num_threads(threads)

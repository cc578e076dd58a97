"""How the fused kernels are compiled, cached on disk, and spread over threads.

Compiled code allocates nothing: the caller provides every array, scratch space included. That lets
Numba leave out reference counting, which would cost more than the arithmetic.
"""

import functools
import hashlib
import inspect
import itertools
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from numba.core import event
from numba.extending import overload_method
from numpy.typing import NDArray

from torchfclust.errors import notify
from torchfclust.kernels.fused.linking import PartCompiler

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "_nrt": False}
_INTERNAL = _OPTIONS | {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": PartCompiler,
}
_METHOD_NAMES: set[str] = set()


def compiled(function: Function) -> Function:
    """For a function that only compiled code calls."""
    return cast(Function, numba.njit(**_INTERNAL)(function))


def inlined(function: Function) -> Function:
    """`compiled`, for an inner loop. A call would copy out every array's shape and strides."""
    return cast(Function, numba.njit(**_INTERNAL, forceinline=True)(function))


def with_compiled_methods(cls: Class) -> Class:
    """Let compiled code call a NamedTuple's public methods, which are inlined.

    Methods of one name must have the same arguments in every class.
    """
    for name, method in vars(cls).items():
        if inspect.isfunction(method) and not name.startswith("_") and name not in _METHOD_NAMES:
            _METHOD_NAMES.add(name)
            _register(name, method)
    return cls


def _register(name: str, example: Callable[..., Any]) -> None:
    @functools.wraps(example)
    def look_up(self: Any, *arguments: Any) -> Any:
        return getattr(self.instance_class, name, None)

    options = _INTERNAL | {"forceinline": True}
    overload_method(numba.types.BaseNamedTuple, name, jit_options=options, strict=False)(look_up)


def load(function: Function, *arguments: Any) -> Function:
    """`function` compiled for arguments of these types, from the disk cache if it is there.

    The result releases the GIL. It does not check its arguments: they must keep these types, with
    the same dtypes, numbers of axes and contiguity.
    """
    signature, loaded = tuple(map(numba.typeof, arguments)), Future[Any]()

    def work() -> None:
        try:
            loaded.set_result(_load(function, signature))
        except Exception as error:
            loaded.set_exception(error)

    # LLVM can work for seconds on end, and only a thread that is waiting can answer Ctrl-C.
    threading.Thread(target=work, daemon=True).start()
    return cast(Function, loaded.result())


@functools.cache
def _load(function: FunctionType, signature: tuple[Any, ...]) -> Any:
    # Numba's cache misses a change in another file, and two processes that add signatures to one
    # function's cache can overwrite each other. A hash of both in the function's name avoids that.
    digest = hashlib.sha256((_sources(function) + str(signature)).encode()).hexdigest()[:16]
    renamed = FunctionType(function.__code__, function.__globals__)
    renamed.__qualname__ = f"{function.__name__}_{digest}"
    with event.install_listener("numba:compile", _CompileNotice(function.__name__.strip("_"))):
        dispatcher = numba.njit(**_OPTIONS, nogil=True, no_cfunc_wrapper=True)(renamed)
        try:
            dispatcher.enable_caching()
            return dispatcher.compile(signature)
        except numba.NumbaError:
            raise
        except Exception as error:  # no folder is writable, the disk is full, or a file is damaged
            notify(
                f"Numba's cache cannot be used ({error}), so every process compiles the fused "
                "engine anew, which is slower. Set NUMBA_CACHE_DIR to an empty, writable folder"
            )
        if not dispatcher.signatures:
            dispatcher = numba.njit(**_OPTIONS, nogil=True, no_cfunc_wrapper=True)(renamed)
        return dispatcher.compile(signature)


def _sources(function: FunctionType) -> str:
    """The source code that a kernel may depend on: its own folder and the shared modules."""
    shared, own = Path(__file__).parent, Path(function.__code__.co_filename)
    paths = {own, *(shared / f"{name}.py" for name in ("jit", "linking", "draws", "numerics"))}
    paths |= set() if own.parent == shared else set(own.parent.rglob("*.py"))
    return "".join(path.read_text("utf-8") for path in sorted(paths))


class _CompileNotice(event.Listener):
    """Says once that Numba is compiling, even to a user who asked for no progress bar."""

    def __init__(self, name: str) -> None:
        self._name, self._is_printed = name, False

    def on_start(self, event: Any) -> None:
        if not self._is_printed:
            self._is_printed = True
            print(f"Compiling the fused {self._name}, once after an install...", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        """Required by `Listener`."""


class Threads:
    """A pool of as many threads as PyTorch may use.

    Kernels draw from Numba's generator, of which each thread has its own. A kernel seeds it for
    each chain, so draws do not depend on which thread runs a chain. The caller's thread runs none,
    so its generator is left alone.
    """

    def __init__(self) -> None:
        self.count = torch.get_num_threads()
        self._pool = ThreadPoolExecutor(self.count, "torchfclust")

    def share(self, kernel: Callable[..., None], items: int, arguments: Sequence[tuple]) -> None:
        """Call `kernel(first, past, *arguments[thread])` on each thread's part of the items."""
        edges = [-(-items * thread // self.count) for thread in range(self.count + 1)]
        calls = [
            self._pool.submit(kernel, first, past, *own)
            for (first, past), own in zip(itertools.pairwise(edges), arguments, strict=True)
            if past > first
        ]
        try:
            for call in calls:
                call.result()
        except BaseException:
            wait(calls)  # they are still writing to the caller's arrays
            raise

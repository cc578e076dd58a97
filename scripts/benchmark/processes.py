"""A process's time and memory, and new processes in which to measure them."""

import multiprocessing
import re
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torchfclust as tfc


def in_a_new_process(task: Callable[..., Any], *arguments: Any, method: str = "spawn") -> Any:
    """`task(*arguments)`, with notices silenced.

    The method "forkserver" spares the imports, but does not count all their pages as resident.
    """
    context = multiprocessing.get_context(method)
    with ProcessPoolExecutor(1, context, warnings.simplefilter, ("ignore", tfc.Notice)) as process:
        return process.submit(task, *arguments).result()


def preload_a_whole_fit() -> None:
    """Have the fork server import what a fit imports lazily, so that this is not measured."""
    multiprocessing.set_forkserver_preload(
        ["torchfclust.report.results", "torchfclust.runner.lightning.training"]
    )


def cpu_seconds(action: Callable[[], object]) -> float:
    began = time.process_time()
    action()
    return time.process_time() - began


def resident_bytes(counter: str, process: int | str = "self") -> int | None:
    """A process's resident memory, "VmRSS" now or "VmHWM" at its peak, which only Linux tells."""
    status = Path(f"/proc/{process}/status")
    found = status.exists() and re.search(rf"{counter}:\s*(\d+) kB", status.read_text())
    return 1024 * int(found[1]) if found else None


def peak_gigabytes() -> float:
    """Of this process so far, libraries and data included."""
    # On Linux, `getrusage` would count the peak of the parent that spawned this process too.
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resident_bytes("VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return peak / 1e9

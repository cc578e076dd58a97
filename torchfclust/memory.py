"""How much more memory this process can have, and refusing a size that needs more than that."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import torch

from torchfclust.errors import InputError

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
# For cgroups v2 (no controller name) and v1: the files that hold the limit and the usage, and the
# prefix of the statistics that include descendant groups.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_PROCESS_LIMITS = {
    "Max address space": ("VmSize", "under the address-space limit (ulimit -v)"),
    "Max data size": ("VmData", "under the data limit (ulimit -d)"),
}
# Smaller requests are not checked, or `fit_many` would read /proc for each of its data sets.
_NEGLIGIBLE_BYTES = 2**24
# On a CPU, torch raises a plain RuntimeError.
_SIGNS_OF_EXHAUSTION = ("DefaultCPUAllocator", "bad_alloc", "out of memory")


class OutOfMemoryError(MemoryError, RuntimeError):
    """Caught wherever NumPy's or torch's own error would be, but its message says what to do."""


class Available(NamedTuple):
    """The bytes that can still be had, and where, in words that follow "free"."""

    free: float
    where: str


def require_memory(
    needed: float, subject: str, advice: str, device: torch.device | str = "cpu"
) -> None:
    """Raise "<subject> would need about 9.1 GB, but only 3.2 GB is free ...: <advice>"."""
    if not fits(needed, device):
        free, where = available(device)
        raise InputError(
            f"{subject} would need about {in_words(needed)}, but only {in_words(free)} is free "
            f"{where}: {advice}"
        )


def fits(needed: float, device: torch.device | str = "cpu") -> bool:
    return needed <= _NEGLIGIBLE_BYTES or needed <= available(device).free


def available(device: torch.device | str = "cpu") -> Available:
    """The free memory under the tightest limit. It is infinite where the system does not tell."""
    device = torch.device(device)
    limits = _on_gpu(device) if device.type == "cuda" else _on_host()
    return min(limits, default=Available(math.inf, ""))


def in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size, 0) / 1e6:.0f} MB"


def is_exhaustion(error: BaseException) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and any(sign in str(error) for sign in _SIGNS_OF_EXHAUSTION)
    )


@contextmanager
def explained(advice: str) -> Iterator[None]:
    """Put `advice` in place of an allocator's own message."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, OutOfMemoryError) or not is_exhaustion(error):
            raise
        whose = "the GPU's memory" if isinstance(error, torch.OutOfMemoryError) else "memory"
        raise OutOfMemoryError(f"{whose} ran out: {advice}") from error


def _on_gpu(device: torch.device) -> Iterator[Available]:
    if (device.index or 0) < torch.cuda.device_count():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        yield Available(torch.cuda.mem_get_info(device)[0] + cached, f"on {device}")


def _on_host() -> Iterator[Available]:
    machine = _numbers(_PROC / "meminfo")
    if "MemAvailable" in machine:
        yield Available(machine["MemAvailable"] + machine.get("SwapFree", 0), "on this machine")
    else:
        with suppress(AttributeError, ValueError, OSError):
            yield Available(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "at the most")
    yield from _under_cgroups()
    used = _numbers(_PROC / "self/status")
    for line in _lines(_PROC / "self/limits"):
        for name, (counter, where) in _PROCESS_LIMITS.items():
            if line.startswith(name) and (soft := line.removeprefix(name).split()[0]).isdecimal():
                yield Available(int(soft) - used.get(counter, 0), where)


def _under_cgroups() -> Iterator[Available]:
    """A container's or a cluster job's limit can be on the process's group or any above it."""
    for line in _lines(_PROC / "self/cgroup"):
        _, controller, path = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        *files, prefix = _CGROUP_FILES[controller]
        own = Path(path.lstrip("/"))
        for group in (_CGROUPS / controller / part for part in (own, *own.parents)):
            limit, used = ("".join(_lines(group / name)) for name in files)
            if limit.isdecimal() and used.isdecimal():
                # The page cache counts as used, but the kernel frees it on demand.
                counts = _numbers(group / "memory.stat")
                cached = sum(counts.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                yield Available(int(limit) - int(used) + cached, "under the cgroup's limit")


def _numbers(path: Path) -> dict[str, int]:
    """From lines such as "MemAvailable: 12 kB" and "active_file 4096", in bytes."""
    rows = (line.replace(":", " ").split() for line in _lines(path))
    return {
        row[0]: int(row[1]) * (1024 if row[-1] == "kB" else 1)
        for row in rows
        if len(row) > 1 and row[1].isdecimal()
    }


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text("utf-8", "replace").splitlines()
    except OSError:
        return []

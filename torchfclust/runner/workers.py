"""Start the other ranks of a run on this machine, with the calling process as rank 0.

They are fresh interpreters, so the caller's script needs no `__main__` guard.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

from torchfclust.errors import notify
from torchfclust.runner.chains import Chains
from torchfclust.runner.distributed import placement
from torchfclust.runner.distributed.ranks import ALONE, Group, Ranks, explained
from torchfclust.runner.settings import resolve_device

READY = b"ready\n"
_LOOPBACK = "lo" if sys.platform == "linux" else "lo0"


class Place(NamedTuple):
    """One rank's place. `store` is the file through which the ranks find each other."""

    rank: int
    size: int
    threads: int
    device: str
    store: str


@contextmanager
def started(chains: Chains) -> Iterator[Ranks]:
    """The ranks that the run's settings ask for or, if they will not start, this one alone."""
    size = chains.settings.rank_count
    with ExitStack() as stack:
        ranks = ALONE
        if size > 1:
            try:
                ranks = stack.enter_context(_with_workers(chains, size))
            except OSError as error:
                notify(f"{size} ranks could not be started, so one does the work ({error})")
        yield ranks


@contextmanager
def joined(place: Place) -> Iterator[Group]:
    """Join the others over loopback, and leave this process as it was found."""
    device, threads = resolve_device(place.device), torch.get_num_threads()
    # Unless OMP_NUM_THREADS is set, Lightning changes the number of threads.
    with _environment(GLOO_SOCKET_IFNAME=_LOOPBACK, OMP_NUM_THREADS=str(place.threads)):
        try:
            torch.set_num_threads(place.threads)
            if device.type == "cuda":
                torch.cuda.set_device(place.rank)
            store, backend = dist.FileStore(place.store, place.size), placement.backend_for(device)
            hook = sys.excepthook
            with explained():
                dist.init_process_group(
                    backend, store=store, rank=place.rank, world_size=place.size
                )
            sys.excepthook = hook  # torch's own would put "[rank0]" before every later traceback
            yield Group(place.rank, place.size)
        finally:
            torch.set_num_threads(threads)
            if dist.is_initialized():
                dist.destroy_process_group()


@contextmanager
def _with_workers(chains: Chains, size: int) -> Iterator[Group]:
    threads = max(1, torch.get_num_threads() // size)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        first = Place(0, size, threads, chains.settings.device, str(Path(folder) / "store"))
        workers = [stack.enter_context(_worker(threads)) for _ in range(1, size)]
        for rank, worker in enumerate(workers, 1):
            assert worker.stdin
            pickle.dump((first._replace(rank=rank), chains), worker.stdin)
            worker.stdin.flush()
        # One that failed to start would leave the others waiting for it.
        if not all(worker.stdout and READY in worker.stdout for worker in workers):
            raise ChildProcessError("a worker ended early; it must be able to import the model")
        with joined(first) as ranks:
            yield ranks


@contextmanager
def _worker(threads: int) -> Iterator[subprocess.Popen[bytes]]:
    own = {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": str(threads)}
    # In a session of its own, Ctrl-C reaches it only by way of rank 0.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "torchfclust.runner.follow"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | own,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        process.kill()
        with suppress(OSError):
            process.communicate()


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value

"""A contender in fresh processes of its own, so that its peak memory is its own."""

import multiprocessing
import os
import statistics
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from operator import attrgetter, methodcaller
from typing import Any

import torch
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark.planted.contenders import Contender
from scripts.benchmark.planted.entrant import Entrant, Memory, Task

_entrant: Entrant  # in a host process


def fresh_process(threads: int, environment: dict[str, str]) -> ProcessPoolExecutor:
    context = multiprocessing.get_context("forkserver")
    return ProcessPoolExecutor(1, context, _set_up, (threads, environment))


class Hosted(Entrant):
    """Stands for an entrant in one process, or for one on each core, which all work at once."""

    def __init__(self, contender: Contender, task: Task) -> None:
        copies = task.copies if contender.one_process_a_core else 1
        threads = 1 if contender.one_process_a_core else task.threads
        environment = contender.environment(task)
        self._processes = [fresh_process(threads, environment) for _ in range(copies)]
        jobs = [
            process.submit(_build, contender.build, task._replace(copy=copy))
            for copy, process in enumerate(self._processes)
        ]
        self.chains = sum(job.result() for job in jobs)
        self.scans, self.seconds_to_start = self._ask(attrgetter("scans", "seconds_to_start"))[0]

    @property
    def remark(self) -> str:
        return self._ask(attrgetter("remark"))[0]

    def seconds_for(self, sweeps: int) -> float:
        """The mean, so that no copy is charged for waiting on another."""
        return statistics.mean(self._ask(methodcaller("seconds_for", sweeps)))

    def labels(self) -> Tensor | None:
        each = self._ask(methodcaller("labels"))
        return None if each[0] is None else torch.cat(each)

    def traces(self) -> dict[str, Tensor]:
        each = self._ask(methodcaller("traces"))
        return {name: torch.cat([own[name] for own in each]) for name in each[0]}

    def memory(self) -> Memory:
        peaks = zip(*self._ask(methodcaller("memory")), strict=True)
        return Memory(*(None if None in each else sum(each) for each in peaks))

    def close(self) -> None:
        try:
            self._ask(methodcaller("close"))
        finally:
            for process in self._processes:
                process.shutdown()

    def _ask(self, question: Callable[[Entrant], Any]) -> list[Any]:
        jobs = [process.submit(_answer, question) for process in self._processes]
        return [job.result() for job in jobs]


def _set_up(threads: int, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", tfc.Notice)


def _build(build: Callable[[Task], Entrant], task: Task) -> int:
    global _entrant
    _entrant = build(task)
    return _entrant.chains


def _answer(question: Callable[[Entrant], Any]) -> Any:
    return question(_entrant)

"""The processes that share a run, and the few ways in which they talk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Value = TypeVar("Value")


class RankLostError(ConnectionError):
    """Another process of the run has died or cannot be reached."""


class Ranks:
    """One process alone. In a `Group`, every rank must make the same calls in the same order."""

    rank, size = 0, 1
    local_rank, local_size = 0, 1

    @property
    def is_rank_zero(self) -> bool:
        return self.rank == 0

    def everyone(self, own: Value) -> list[Value]:
        return [own]

    def to_rank_zero(self, own: Value) -> list[Value]:
        """`everyone` on rank 0, and nothing on the others."""
        return [own]

    def largest(self, *numbers: int) -> list[int]:
        """Of each, over the ranks."""
        return list(numbers)

    def together(self, task: Callable[[], Value]) -> list[Value]:
        """Each rank's result. If one raises, all do. The task must not talk to the others."""
        return [task()]

    def each(self, task: Callable[[], Value]) -> Value:
        """`together`, where each rank keeps its result to itself."""
        kept: list[Value] = []
        self.together(lambda: kept.append(task()))
        return kept[0]

    def on_rank_zero(self, task: Callable[[], Value]) -> Value:
        """Rank 0 alone does it, and all get its result or its error."""
        return task()

    def are_in_step_after(self, error: BaseException) -> bool:
        """Whether every rank has raised it, so that they can still talk."""
        return True


class Group(Ranks):
    """The ranks of torch.distributed's default group.

    Args:
        local_rank, local_size: this process among those of its machine.
    """

    def __init__(self, local_rank: int, local_size: int) -> None:
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self.local_rank, self.local_size = local_rank, local_size
        self._shared_error: BaseException | None = None
        with explained():
            # A group of its own keeps our small messages on the CPU, apart from Lightning's.
            self._cpu_group = dist.new_group(backend="gloo")

    def everyone(self, own: Value) -> list[Value]:
        found: list[Any] = [None] * self.size
        with explained():
            dist.all_gather_object(found, own, self._cpu_group)
        return found

    def to_rank_zero(self, own: Value) -> list[Value]:
        found: list[Any] | None = [None] * self.size if self.is_rank_zero else None
        with explained():
            dist.gather_object(own, found, 0, self._cpu_group)
        return found or []

    def largest(self, *numbers: int) -> list[int]:
        table = torch.tensor(numbers, dtype=torch.long)
        with explained():
            dist.all_reduce(table, dist.ReduceOp.MAX, self._cpu_group)
        return table.tolist()

    def sum_in_place(self, tensor: Tensor) -> None:
        with explained():
            dist.all_reduce(tensor, group=self._cpu_group if tensor.is_cpu else None)

    def together(self, task: Callable[[], Value]) -> list[Value]:
        own = _outcome(task)
        outcomes = self.everyone(own)
        outcomes[self.rank] = own  # with its traceback
        return [self._unwrap(*outcome) for outcome in outcomes]

    def on_rank_zero(self, task: Callable[[], Value]) -> Value:
        own = _outcome(task) if self.is_rank_zero else (None, None)
        message = [own]
        with explained():
            dist.broadcast_object_list(message, 0, self._cpu_group)
        return self._unwrap(*(own if self.is_rank_zero else message[0]))

    def are_in_step_after(self, error: BaseException) -> bool:
        return error is self._shared_error

    def _unwrap(self, value: Any, error: Exception | None) -> Any:
        if error:
            self._shared_error = error
            raise error
        return value


ALONE = Ranks()


def _outcome(task: Callable[[], Any]) -> tuple[Any, Exception | None]:
    try:
        return task(), None
    except Exception as error:
        return None, error


def _is_lost_contact(error: BaseException) -> bool:
    # Gloo raises a plain RuntimeError.
    is_of_gloo = isinstance(error, RuntimeError) and "gloo" in str(error).lower()
    return is_of_gloo or isinstance(error, dist.DistError)


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not _is_lost_contact(error):
            raise
        raise RankLostError(
            "another rank has stopped or cannot be reached; a run with a directory resumes from "
            "its last checkpoint"
        ) from error

"""The curves that one process holds, when several share the work on one data set.

Labels and features are then each process's own. Statistics, and all that is drawn from them, are
the same in every process.
"""

from collections.abc import Callable

import torch
from torch import Tensor


class Shard:
    """All the curves: one process works alone."""

    rows = slice(None)

    def total(self, own: Tensor) -> Tensor:
        """The sum over the processes. It may overwrite `own`."""
        return own

    def fetch(self, read: Callable[[Tensor], Tensor], curves: Tensor) -> Tensor:
        """`read(rows)` for curves (chain, i) of the whole data, from the process that has each."""
        return read(curves)

    def row_of(self, curves: Tensor) -> Tensor:
        """This process's row for each curve. Curves held elsewhere get the row past the last."""
        return curves


class PartialShard(Shard):
    """The curves from `edges[rank]` up to `edges[rank + 1]`.

    Args:
        sum_in_place: replaces a contiguous tensor by its sum over the processes.
    """

    def __init__(self, edges: list[int], rank: int, sum_in_place: Callable[[Tensor], None]) -> None:
        self.rank, self.ranks = rank, len(edges) - 1
        self.rows, self._size = slice(edges[rank], edges[rank + 1]), edges[rank + 1] - edges[rank]
        self._sum_in_place = sum_in_place

    def total(self, own: Tensor) -> Tensor:
        own = own.contiguous()
        self._sum_in_place(own)
        return own

    def fetch(self, read: Callable[[Tensor], Tensor], curves: Tensor) -> Tensor:
        rows = self.row_of(curves)
        found = read(rows.clamp(max=self._size - 1))
        is_held = (rows < self._size).view(*rows.shape, *[1] * (found.ndim - rows.ndim))
        return self.total(found * is_held)

    def row_of(self, curves: Tensor) -> Tensor:
        rows = curves - self.rows.start
        return torch.where(rows < 0, self._size, rows.clamp(max=self._size))


WHOLE = Shard()

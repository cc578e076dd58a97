"""Curves as feature vectors, the one form in which allocation and split-merge see the data.

Every cluster family here is an exponential family. A curve's log likelihood is the dot product of
its features with the cluster's natural parameters, and a cluster's sufficient statistics are the
sum of its curves' features. The last feature is always 1, so the last statistic is the count.
"""

import copy
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from torchfclust.errors import notify
from torchfclust.kernels.allocation.shard import WHOLE, Shard
from torchfclust.kernels.allocation.slots import indicator, pick
from torchfclust.kernels.devices import reads_are_free

if TYPE_CHECKING:
    from torchfclust.kernels.fused.tiles import TileKernels

Rows = slice | Tensor

# Elements in a tile's largest temporary: what stays in cache on a CPU, and fills a GPU.
_TILE_ELEMENTS_CPU = 2**19
_TILE_ELEMENTS_GPU = 2**26
_FEWEST_TILE_ROWS = 250
# Longer sums in float32 round away the scatter within a cluster.
_MOST_ROWS_SUMMED = 1000
_FEWEST_ROWS_TO_FUSE = 4000
# `@` goes to MKL, which on AMD processors runs at half the speed of oneDNN.
_HAS_ONEDNN = torch.backends.mkl.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def tile_elements(device: torch.device) -> int:
    return _TILE_ELEMENTS_CPU if device.type == "cpu" else _TILE_ELEMENTS_GPU


class Features:
    """The features of n curves, in one or more blocks.

    Args:
        blocks: each (rows, feature), or (chain, rows, feature) where the chains see different
            values, as they do for a curve with imputed points.
        order: (n,) the curve that each row of the joined blocks belongs to, if not 0, 1, ...
    """

    def __init__(self, *blocks: Tensor, order: Tensor | None = None) -> None:
        self.blocks = [block for block in blocks if block.shape[-2]]
        self.order = order
        self.n = sum(block.shape[-2] for block in blocks)
        self.dtype = self._sum_dtype = blocks[0].dtype
        self.shard = WHOLE

    def summed(self, shard: Shard, dtype: torch.dtype) -> Self:
        """The same curves, as one shard of the data, with statistics that are formed in `dtype`."""
        other = copy.copy(self)
        other.shard, other._sum_dtype = shard, dtype
        return other

    @property
    def rounds_its_sums(self) -> bool:
        """Whether sums gather rounding error. Float32 features summed in float64 hardly do."""
        return self._sum_dtype == self.dtype

    @property
    def fused(self) -> "TileKernels | None":
        """Compiled kernels, for a table on a CPU that is large enough to repay compiling them."""
        if self.n < _FEWEST_ROWS_TO_FUSE or self.dtype not in (torch.float32, torch.float64):
            return None
        is_plain = all(reads_are_free(block) and not block.requires_grad for block in self.blocks)
        return _tile_kernels(self.dtype) if is_plain else None

    def tiles(self, width: int, most: int | None = None) -> Iterator[tuple[Rows, Tensor]]:
        """Row indices and features, in tiles sized for a temporary of `width` numbers a row."""
        height = max(_FEWEST_TILE_ROWS, tile_elements(self.blocks[0].device) // width)
        height = min(height, most or height)
        height -= height % 10  # a stride that is a power of two thrashes the cache
        return self._pieces(height)

    def take(self, curves: Tensor) -> Tensor:
        """The features of curves (i,) or (chain, i), as (i, feature) or (chain, i, feature)."""
        if self.order is not None:
            everyone = torch.arange(self.n, device=curves.device)
            curves = torch.empty_like(everyone).scatter_(0, self.order, everyone)[curves]
        taken = _take_rows(self.blocks[0], curves)
        for previous, block in zip(self.blocks, self.blocks[1:], strict=False):
            curves = curves - previous.shape[-2]
            taken = torch.where((curves >= 0)[..., None], _take_rows(block, curves), taken)
        return taken

    def statistics(self, labels: Tensor, slots: int) -> Tensor:
        """Sum the features by label: (chain, n) to float64 (chain, slot, feature).

        The label `slots` leaves a curve out. Short runs are added up in float64, so the relative
        rounding error does not grow with n.
        """
        shape = (len(labels), slots, self.blocks[0].shape[-1])
        total = labels.new_zeros(shape, dtype=torch.float64)
        if fused := self.fused:
            self._move(fused, total, torch.full_like(labels, slots), labels)
            return self.shard.total(total)
        # A GPU sums many short runs of rows in one batch. A CPU keeps to one, which stays in cache.
        most = _MOST_ROWS_SUMMED if labels.is_cpu else None
        for rows, tile in self.tiles(max(len(labels) * slots, shape[2]), most):
            members = indicator(labels[:, rows], slots, self._sum_dtype)
            _add_in_runs(total, members, tile.to(members))
        return self.shard.total(total)

    def updated(self, statistics: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """The statistics of the labels `after`, given those of the labels `before`.

        On a large table whose features never change, a CPU reads only the curves that moved.
        """
        is_fixed = all(block.ndim == 2 for block in self.blocks) and self.order is None
        if not (is_fixed and self.shard is WHOLE and (fused := self.fused)):
            return self.statistics(after, statistics.shape[1])
        total = statistics.to(torch.float64, copy=True).contiguous()
        self._move(fused, total, before, after)
        return total

    def _move(self, fused: "TileKernels", total: Tensor, before: Tensor, after: Tensor) -> None:
        for rows, block in self._pieces(self.n):
            fused.move(total, block, before[:, rows], after[:, rows])

    def _pieces(self, height: int) -> Iterator[tuple[Rows, Tensor]]:
        start = 0
        for block in self.blocks:
            for tile in block.split(height, dim=-2):
                rows = slice(start, start + tile.shape[-2])
                yield rows if self.order is None else self.order[rows], tile
                start = rows.stop


@cache
def _tile_kernels(dtype: torch.dtype) -> "TileKernels | None":
    try:
        from torchfclust.kernels.fused.tiles import TileKernels  # Numba is slow to import

        return TileKernels(dtype)
    except Exception as error:  # a broken installation can raise anything
        notify(f"Numba does not work here ({error}), so sweeps of large data are slower")
        return None


def scores(natural: Tensor, tile: Tensor) -> Tensor:
    """Log likelihoods (chain, slot, rows) under natural parameters (chain, slot, feature)."""
    natural = natural.contiguous()
    is_plain = reads_are_free(tile) and tile.dtype == torch.float32 and tile.ndim == 2
    if is_plain and _HAS_ONEDNN and not (natural.requires_grad or tile.requires_grad):
        return torch.ops.mkldnn._linear_pointwise(natural, tile.contiguous(), None, "none", [], "")
    return natural @ tile.mT


def weighted_sums(weights: Tensor, tile: Tensor) -> Tensor:
    """Statistics (chain, slot, feature) from the weights (chain, slot, rows) of a tile's rows."""
    # Contiguous weights let a shared tile meet all chains in one product.
    return weights.contiguous() @ tile


def _add_in_runs(total: Tensor, members: Tensor, tile: Tensor) -> None:
    """Add `weighted_sums` to the float64 `total`, with no long sum in the tile's own dtype."""
    runs = (tile.shape[-2] - 1) // _MOST_ROWS_SUMMED
    if rows := runs * _MOST_ROWS_SUMMED:
        # A tile that the chains share meets them all in one product.
        weights = members if tile.ndim == 3 else members.flatten(0, 1)
        weights = weights[..., :rows].unflatten(-1, (runs, -1)).movedim(-2, -3)
        sums = weights @ tile[..., :rows, :].unflatten(-2, (runs, -1))
        total += sums.sum(-3, dtype=total.dtype).view_as(total)
        members, tile = members[..., rows:], tile[..., rows:, :]
    total += weighted_sums(members, tile)


def _take_rows(block: Tensor, rows: Tensor) -> Tensor:
    rows = rows.clamp(0, block.shape[-2] - 1)
    if block.ndim == 2:
        return block.index_select(0, rows.flatten()).unflatten(0, rows.shape)
    return pick(block, rows.expand(len(block), -1))

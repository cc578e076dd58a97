"""Bookkeeping for slots.

A slot is a place in the padded component axis: it holds one cluster, or is empty. Every chain has
the same number of slots, so that tensors keep their shapes while clusters come and go.
"""

import torch
from torch import Tensor


def slot_counts(labels: Tensor, slots: int) -> Tensor:
    """The number of curves in each slot: labels (chain, n) to float64 (chain, slot)."""
    counts = labels.new_zeros(len(labels), slots)
    return counts.scatter_add_(1, labels, labels.new_ones(()).expand_as(labels)).double()


def indicator(labels: Tensor, slots: int, dtype: torch.dtype) -> Tensor:
    """Labels (chain, n) as zeros and ones (chain, slot, n). The label `slots` means none."""
    chains, n = labels.shape
    ones = labels.new_zeros((chains, slots + 1, n), dtype=dtype).scatter_(1, labels[:, None], 1)
    return ones[:, :slots]


def pick(table: Tensor, index: Tensor) -> Tensor:
    """Each chain's own rows: table (chain, row, ...) and index (chain, i) to (chain, i, ...)."""
    chains, rows = table.shape[:2]
    offsets = torch.arange(0, chains * rows, rows, device=index.device)
    chosen = table.flatten(0, 1).index_select(0, (index + offsets[:, None]).flatten())
    return chosen.unflatten(0, index.shape)


def compact(labels: Tensor, slots: int) -> Tensor:
    """Renumber labels (chain, n) so that each chain's clusters fill its first slots."""
    return packed_places(slot_counts(labels, slots) > 0).gather(1, labels)


def occupied_first(occupied: Tensor) -> Tensor:
    """The order (..., slot) that brings the slots of this mask to the front."""
    return (~occupied).byte().argsort(dim=-1, stable=True)


def packed_places(occupied: Tensor) -> Tensor:
    """Each occupied slot's position (..., slot) in that order; any valid index if it is empty."""
    return (occupied.cumsum(-1) - 1).clamp_(min=0)

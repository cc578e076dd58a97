"""Operations along a short axis, in forms that the CPU compiler can fuse and vectorise.

Each form takes more operations, so eager code is better off without them.
"""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_LONGEST_AXIS = 32
# Below this size, a rewrite would take longer to compile than it would ever save.
_FEWEST_VALUES = 2**13


def _cumsum(values: Tensor, dim: int, *, dtype: torch.dtype | None = None) -> Any:
    if not (_is_worthwhile(values, dim) and dtype is None):
        return NotImplemented
    return torch.stack(list(itertools.accumulate(values.unbind(dim))), dim)


def _gather(values: Tensor, dim: int, index: Tensor) -> Any:
    if not (_is_worthwhile(values, dim) and _names_one_each(values, dim, index)):
        return NotImplemented
    return values.where(_is_named(values, dim, index), 0).sum(dim, keepdim=True)


def _scatter(values: Tensor, dim: int, index: Tensor, value: float) -> Any:
    if not (_is_worthwhile(values, dim) and _names_one_each(values, dim, index)):
        return NotImplemented
    return values.masked_fill(_is_named(values, dim, index), value)


def _is_worthwhile(values: Tensor, dim: int) -> bool:
    is_large = values.numel() >= _FEWEST_VALUES
    return is_large and values.is_floating_point() and values.shape[dim] <= _LONGEST_AXIS


def _names_one_each(values: Tensor, dim: int, index: Tensor) -> bool:
    return index.shape == values.narrow(dim, 0, 1).shape


def _is_named(values: Tensor, dim: int, index: Tensor) -> Tensor:
    shape = [1] * values.ndim
    shape[dim] = values.shape[dim]
    return torch.arange(shape[dim], dtype=torch.int32).view(shape) == index.int()


def _in_place(rewrite: Callable[..., Any]) -> Callable[..., Any]:
    def rewritten(values: Tensor, *arguments: Any, **options: Any) -> Any:
        result = rewrite(values, *arguments, **options)
        return result if result is NotImplemented else values.copy_(result)

    return rewritten


_aten = torch.ops.aten
REWRITES_FOR_CPU: dict[Any, Callable[..., Any]] = {
    _aten.cumsum_.default: _in_place(_cumsum),
    _aten.gather.default: _gather,
    _aten.scatter_.value: _in_place(_scatter),
}

"""Checks for the containers' fields. Each returns a copy in the form kept, or names the fault."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfclust.errors import InputError


def list_some(names: Sequence[str], limit: int = 10) -> str:
    """The first few names, for a message."""
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def checked_numbers(name: str, source: Any, shape: tuple[int | str, ...]) -> Tensor:
    """A float64 copy of `source`; a letter in `shape` allows any length."""
    if isinstance(source, Tensor):
        source = source.detach().cpu()
        source = (source if source.is_complex() else source.double()).numpy()
    try:
        if np.iscomplexobj(source):
            raise TypeError("they are complex")
        array = np.array(source, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of real numbers: {error}") from error
    if np.ma.is_masked(source):
        array[np.ma.getmaskarray(source)] = np.nan
    if array.ndim != len(shape) or any(
        isinstance(wanted, int) and wanted != found
        for wanted, found in zip(shape, array.shape, strict=True)
    ):
        wanted_shape = ", ".join(map(str, shape))
        raise InputError(f"{name} must have shape ({wanted_shape}), not {array.shape}")
    return torch.from_numpy(array)


def checked_grid(source: Any, m: int) -> Tensor:
    if source is None:
        return torch.arange(m, dtype=torch.float64)
    grid = checked_numbers("grid", source, (m,))
    if not grid.isfinite().all():
        raise InputError("the grid must be finite")
    backward = (grid.diff() <= 0).nonzero()
    if len(backward):
        at = int(backward[0])
        raise InputError(
            f"the grid must be strictly increasing, but {grid[at + 1]:g} follows {grid[at]:g}"
        )
    return grid


def checked_names(kind: str, source: Iterable[Any], count: int) -> tuple[str, ...]:
    names = tuple(map(str, source.tolist() if isinstance(source, Tensor) else source))
    if len(names) != count:
        raise InputError(f"expected {count} {kind}, got {len(names)}")
    if len(set(names)) < count:
        repeated = [repr(name) for name, times in Counter(names).items() if times > 1]
        raise InputError(f"{kind} must be distinct, but these repeat: {list_some(repeated)}")
    return names

"""Checks for the containers' fields. Each returns a copy in the form kept, or names the fault."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfclust.errors import InputError


class Spare(np.ndarray):
    """An array that nothing else holds, so that a container can keep it without a copy."""


def spare(values: Tensor) -> Spare:
    """For a container to share. Whoever else holds these values must leave them alone."""
    return values.numpy().view(Spare)


def list_some(names: Sequence[str], limit: int = 10, *, total: int | None = None) -> str:
    """The first few names, for a message. With the `total`, the others need not be given."""
    total = total or len(names)
    rest = f" and {total - limit:,} more" if total > limit else ""
    return ", ".join(names[:limit]) + rest


def checked_numbers(name: str, source: Any, shape: tuple[int | str, ...]) -> Tensor:
    """A float64 copy of `source`; a letter in `shape` allows any length."""
    if isinstance(source, Tensor):
        source = source.detach().cpu()
        source = (source if source.is_complex() else source.double()).numpy()
    try:
        if np.iscomplexobj(source):
            raise TypeError("they are complex")
        array = np.array(
            source, dtype=np.float64, order="C", copy=None if isinstance(source, Spare) else True
        )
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


def checked_coords(source: Any, ids: Sequence[str], geographic: bool) -> Tensor | None:
    coords = None if source is None else checked_numbers("coords", source, (len(ids), "d"))
    if not geographic:
        return coords
    if coords is None or coords.shape[1] != 2:
        raise InputError("geographic coords have two columns: latitude, then longitude")
    for row in (coords[:, 0].abs() > 90).nonzero()[:1, 0].tolist():
        raise InputError(
            f"curve {ids[row]!r} has latitude {coords[row, 0]:g}, which is not "
            "between -90 and 90: latitude comes first, then longitude"
        )
    return coords


def checked_notes(kind: str, source: Iterable[Any], count: int) -> tuple[str, ...]:
    """A text for each curve. None and NaN, for what is not known, become the empty text."""
    notes = _listed(kind, source, count)
    return tuple("" if pd.isna(note) is True else str(note) for note in notes)


def checked_metadata(source: Mapping[Any, Any] | None, count: int) -> dict[str, tuple[str, ...]]:
    if source is None:
        return {}
    if not hasattr(source, "items"):
        raise InputError("metadata must map each column's name to a value for each curve")
    return {
        str(name): checked_notes(f"values of {name!r}", column, count)
        for name, column in source.items()
    }


def checked_names(kind: str, source: Iterable[Any], count: int) -> tuple[str, ...]:
    names = tuple(map(str, _listed(kind, source, count)))
    if len(set(names)) < count:
        repeated = [repr(name) for name, times in Counter(names).items() if times > 1]
        raise InputError(f"{kind} must be distinct, but these repeat: {list_some(repeated)}")
    return names


def _listed(kind: str, source: Iterable[Any], count: int) -> list[Any]:
    entries = source.tolist() if isinstance(source, Tensor) else list(source)
    if len(entries) != count:
        raise InputError(f"expected {count} {kind}, got {len(entries)}")
    return entries

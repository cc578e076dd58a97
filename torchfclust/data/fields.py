"""What both containers share, and checks that return a field's stored form or name the fault."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfclust.checks import flag
from torchfclust.errors import InputError


class CurveSet(ABC):
    """The base of `Curves` and `Profiles`: what is known of each curve besides its values."""

    account: str | None = None
    ids: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.describe()})"

    @abstractmethod
    def describe(self) -> str: ...

    def _set_coords(self, source: Any, geographic: bool) -> None:
        self.geographic, n = flag("geographic", geographic), len(self)
        self.coords = None if source is None else checked_numbers("coords", source, (n, "d"))
        if not geographic:
            return
        if self.coords is None or self.coords.shape[1] != 2:
            raise InputError("geographic coords have two columns: latitude, then longitude")
        for row in (self.coords[:, 0].abs() > 90).nonzero()[:1, 0].tolist():
            raise InputError(
                f"curve {self.ids[row]!r} has latitude {self.coords[row, 0]:g}, which is not "
                "between -90 and 90: latitude comes first, then longitude"
            )

    def _set_metadata(self, labels: Iterable[Any] | None, metadata: Any) -> None:
        n = len(self)
        self.known_labels = None if labels is None else _checked_texts("known labels", labels, n)
        if metadata is not None and not hasattr(metadata, "items"):
            raise InputError("metadata must map each column's name to a value for each curve")
        self.metadata = {
            str(name): _checked_texts(f"values of {name!r}", column, n)
            for name, column in (() if metadata is None else metadata.items())
        }


class Spare(np.ndarray):
    """Marks an array that no one else will change, so that a container may keep it uncopied."""


def spare(values: Tensor) -> Spare:
    """Let a container share the memory of `values`, which the caller must then leave unchanged."""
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
        copy = None if isinstance(source, Spare) else True
        array = np.array(source, dtype=np.float64, order="C", copy=copy)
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
    for at in (grid.diff() <= 0).nonzero()[:1, 0].tolist():
        raise InputError(
            f"the grid must be strictly increasing, but {grid[at + 1]:g} follows {grid[at]:g}"
        )
    return grid


def checked_names(kind: str, source: Iterable[Any], count: int) -> tuple[str, ...]:
    names = tuple(map(str, _listed(kind, source, count)))
    if len(set(names)) < count:
        repeated = [repr(name) for name, times in Counter(names).items() if times > 1]
        raise InputError(f"{kind} must be distinct, but these repeat: {list_some(repeated)}")
    return names


def _checked_texts(kind: str, source: Iterable[Any], count: int) -> tuple[str, ...]:
    """A text for each curve. None and NaN, for what is not known, become the empty text."""
    cells = _listed(kind, source, count)
    return tuple("" if pd.isna(cell) is True else str(cell) for cell in cells)


def _listed(kind: str, source: Iterable[Any], count: int) -> list[Any]:
    entries = source.tolist() if isinstance(source, Tensor) else list(source)
    if len(entries) != count:
        raise InputError(f"expected {count} {kind}, got {len(entries)}")
    return entries

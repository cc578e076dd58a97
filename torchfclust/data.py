"""The container for curves on a common grid, and its checks."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfclust.errors import InputError


class Curves:
    """n curves sampled at the same m points. Everything is copied to float64 CPU tensors.

    Args:
        values: (n, m), with NaN for a missing point.
        grid: (m,) strictly increasing positions. The default is 0, 1, ..., m − 1.
        ids: a distinct name for each curve, kept as text. The default is "0", "1", ...
        coords: (n, d) the place where each curve was measured.
        neighbors: for each curve, the row numbers of the curves next to it.
        covariates: (n, p, m) functional covariates.
        columns: a name for each point, kept as text. The default spells out the grid.
    """

    def __init__(
        self,
        values: Any,
        grid: Any = None,
        ids: Iterable[Any] | None = None,
        coords: Any = None,
        neighbors: Iterable[Iterable[int]] | None = None,
        covariates: Any = None,
        columns: Iterable[Any] | None = None,
    ) -> None:
        self.values = _numbers("values", values, ("n", "m"))
        n, m = self.values.shape
        if n == 0 or m == 0:
            raise InputError(f"there are no values: the table has shape ({n}, {m})")
        self.grid = _grid(grid, m)
        self.ids = _names("ids", range(n) if ids is None else ids, n)
        spelled_grid = (f"{position:.15g}" for position in self.grid.tolist())
        self.columns = _names("columns", spelled_grid if columns is None else columns, m)
        self.coords = None if coords is None else _numbers("coords", coords, (n, "d"))
        self.neighbors = None if neighbors is None else _neighbors(neighbors, n)
        self.covariates = (
            None if covariates is None else _numbers("covariates", covariates, (n, "p", m))
        )
        self._reject_infinite_values()

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Curves({self.describe()})"

    @property
    def empty_ids(self) -> list[str]:
        """The curves that have no observed point."""
        rows = self.values.isnan().all(dim=1).nonzero().flatten()
        return [self.ids[row] for row in rows.tolist()]

    def describe(self) -> str:
        """The size of the data and how much of it is missing, in one line."""
        n, m = self.values.shape
        missing = int(self.values.isnan().count_nonzero())
        gaps = f", {missing:,} values missing ({missing / (n * m):.1%})" if missing else ""
        return f"{n:,} curves of {m:,} points{gaps}"

    def _reject_infinite_values(self) -> None:
        infinite = (self.values.isposinf() | self.values.isneginf()).nonzero()
        if len(infinite):
            row, column = infinite[0].tolist()
            raise InputError(
                f"curve {self.ids[row]!r} is infinite in column {self.columns[column]!r}; "
                "mark a missing value with NaN or an empty cell"
            )


def as_curves(data: Any) -> Curves:
    """Accept `Curves`, an array, a tensor, a DataFrame or a scikit-fda `FDataGrid`."""
    if isinstance(data, Curves):
        return data
    if hasattr(data, "data_matrix") and hasattr(data, "grid_points"):
        return _from_fdatagrid(data)
    if hasattr(data, "columns") and hasattr(data, "iloc"):
        return _from_dataframe(data)
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError(f"expected curves, not the path {str(data)!r}: open it with read_curves")
    return Curves(data)


def list_some(names: Sequence[str], limit: int = 10) -> str:
    """The first few names, for a message."""
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def _from_fdatagrid(data: Any) -> Curves:
    if data.data_matrix.ndim != 3 or data.data_matrix.shape[2] != 1:
        raise InputError(
            "an FDataGrid must hold scalar functions of one variable, "
            f"but its data_matrix has shape {data.data_matrix.shape}"
        )
    names = getattr(data, "sample_names", (None,))
    ids = None if None in names else names
    return Curves(data.data_matrix[:, :, 0], grid=data.grid_points[0], ids=ids)


def _from_dataframe(frame: Any) -> Curves:
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "iuf" or str(name).lower() == "id":
            raise InputError(
                f"column {name!r} ({dtype}) is not a measurement: "
                "make it the index with set_index, or drop it"
            )
    try:
        grid = [float(name) for name in frame.columns]
    except (TypeError, ValueError):
        grid = None
    values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    return Curves(values, grid=grid, ids=frame.index, columns=frame.columns)


def _numbers(name: str, source: Any, shape: tuple[int | str, ...]) -> Tensor:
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


def _grid(source: Any, m: int) -> Tensor:
    if source is None:
        return torch.arange(m, dtype=torch.float64)
    grid = _numbers("grid", source, (m,))
    if not grid.isfinite().all():
        raise InputError("the grid must be finite")
    backward = (grid.diff() <= 0).nonzero()
    if len(backward):
        at = int(backward[0])
        raise InputError(
            f"the grid must be strictly increasing, but {grid[at + 1]:g} follows {grid[at]:g}"
        )
    return grid


def _names(kind: str, source: Iterable[Any], count: int) -> tuple[str, ...]:
    names = tuple(map(str, source.tolist() if isinstance(source, Tensor) else source))
    if len(names) != count:
        raise InputError(f"expected {count} {kind}, got {len(names)}")
    if len(set(names)) < count:
        repeated = [repr(name) for name, times in Counter(names).items() if times > 1]
        raise InputError(f"{kind} must be distinct, but these repeat: {list_some(repeated)}")
    return names


def _neighbors(source: Iterable[Iterable[int]], n: int) -> tuple[tuple[int, ...], ...]:
    lists = tuple(tuple(int(other) for other in others) for others in source)
    if len(lists) != n:
        raise InputError(f"neighbors must hold one list for each of {n} curves, not {len(lists)}")
    for row, others in enumerate(lists):
        if any(other == row or not 0 <= other < n for other in others):
            raise InputError(f"the neighbors of row {row} must be other rows, 0 to {n - 1}")
    return lists

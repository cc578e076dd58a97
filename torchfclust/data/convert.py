"""From what users have at hand to the containers, and from those to what a run saves."""

import inspect
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfclust.data.curves import Curves
from torchfclust.data.fields import spare
from torchfclust.data.profiles import Profiles
from torchfclust.data.tiles import row_tiles
from torchfclust.errors import InputError

Data = Curves | Profiles

# If less than this share of the (curve, distinct x) table is observed, there is no common grid.
_LEAST_FILLED = 0.5


class Tabulated(Curves):
    """`Profiles` as a table, for a model that was chosen for them. Results keep their shape."""

    def __init__(self, profiles: Profiles) -> None:
        vars(self).update(vars(_on_common_grid(profiles)))
        self.profiles = profiles

    def at_observations(self, table: Tensor) -> Tensor:
        """From (n, m) to a value for each of the profiles' observations."""
        return table[self.profiles.curve, torch.searchsorted(self.grid, self.profiles.x)]


def as_data(data: Any) -> Data:
    """Accept `Profiles`, or whatever `as_curves` does."""
    return data if isinstance(data, Profiles) else as_curves(data)


def as_curves(data: Any) -> Curves:
    """Accept `Curves`, `Profiles` that share a grid, an array, a tensor, a DataFrame or a
    scikit-fda `FDataGrid`."""
    if isinstance(data, Curves):
        return data
    if isinstance(data, Profiles):
        return _on_common_grid(data)
    if hasattr(data, "data_matrix") and hasattr(data, "grid_points"):
        return _from_fdatagrid(data)
    if hasattr(data, "columns") and hasattr(data, "iloc"):
        return _from_dataframe(data)
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError(f"expected curves, not the path {str(data)!r}: open it with read_curves")
    return Curves(data)


def tabulated_if_dense(data: Data) -> Data:
    """What the default model is chosen for, so that a long table gets that of the wide one."""
    if not isinstance(data, Profiles) or len(data) - len(data.empty_ids) < 2:
        return data
    return data if grid_fault(data) or is_mostly_empty(data) else Tabulated(data)


def as_profiles(data: Data) -> Profiles:
    """With an observation for each cell of a table, row by row."""
    if isinstance(data, Profiles):
        return data
    rows = torch.arange(len(data)).repeat_interleave(len(data.grid))
    return Profiles(rows, data.grid.repeat(len(data)), data.values.flatten())


def used_columns(curves: Curves) -> Tensor:
    """(m,) whether any curve has a value at each point."""
    is_used = torch.full_like(curves.grid, not curves.n_missing, dtype=torch.bool)
    for tile in row_tiles(curves.values) if curves.n_missing else ():
        is_used |= ~tile.isnan().all(0)
    return is_used


def is_mostly_empty(data: Data) -> bool:
    """Of the (curve, x) table, without the empty rows and columns that a long table lacks."""
    if isinstance(data, Profiles):
        seen = ~data.y.isnan()
        grid, point = data.x[seen].unique(return_inverse=True)
        filled, columns = len((data.curve[seen] * len(grid) + point).unique()), len(grid)
    else:
        filled, columns = data.values.numel() - data.n_missing, int(used_columns(data).sum())
    return filled < _LEAST_FILLED * (len(data) - len(data.empty_ids)) * columns


def grid_fault(profiles: Profiles) -> str | None:
    """Why the profiles cannot be laid out as `Curves`, or None if they can."""
    if profiles.is_multivariate:
        return "they have several predictors or responses"
    grid, point = profiles.x.unique(return_inverse=True)
    cells, counts = (profiles.curve * len(grid) + point).unique(return_counts=True)
    for cell in cells[counts > 1][:1].tolist():
        row, at = divmod(cell, len(grid))
        return f"curve {profiles.ids[row]!r} has several values at x = {grid[at]:g}"
    if (filled := len(cells) / len(profiles)) < _LEAST_FILLED * len(grid):
        return f"a curve has on average {filled:,.0f} of their {len(grid):,} different x"
    return None


def to_fields(data: Data) -> dict[str, Any]:
    """Tensors and plain values, as the container's constructor takes them."""
    if isinstance(data, Tabulated):
        return {"tabulated": to_fields(data.profiles)}
    kind = Profiles if isinstance(data, Profiles) else Curves
    fields = {name: getattr(data, name) for name in inspect.signature(kind).parameters}
    if isinstance(data, Profiles):
        fields["ids"] = [data.ids[curve] for curve in data.curve.tolist()]
    return fields


def from_fields(fields: dict[str, Any]) -> Data:
    """The inverse of `to_fields`. A tensor of values is shared with the container, not copied."""
    if "tabulated" in fields:
        return Tabulated(Profiles(**fields["tabulated"]))
    if "values" not in fields:
        return Profiles(**fields)
    if isinstance(fields["values"], Tensor):
        fields = dict(fields, values=spare(fields["values"]))
    return Curves(**fields)


def _on_common_grid(profiles: Profiles) -> Curves:
    """A point that a curve lacks is missing. Nothing is interpolated."""
    if fault := grid_fault(profiles):
        raise InputError(f"expected curves on a common grid, not Profiles: {fault}")
    grid, point = profiles.x.unique(return_inverse=True)
    values = profiles.y.new_full((len(profiles), len(grid)), np.nan)
    values[profiles.curve, point] = profiles.y
    curves = Curves(
        spare(values),
        grid=grid,
        ids=profiles.ids,
        coords=profiles.coords,
        # Every digit is kept, as two x can be alike in their first 15 digits.
        columns=[repr(x).removesuffix(".0") for x in grid.tolist()],
        geographic=profiles.geographic,
        known_labels=profiles.known_labels,
        metadata=profiles.metadata,
    )
    curves.account = profiles.account
    return curves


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

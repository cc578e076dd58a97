"""From what users have at hand to the containers, and from those to what a run saves."""

import inspect
from typing import Any

import numpy as np
from torch import Tensor

from torchfclust.data.curves import Curves
from torchfclust.data.fields import spare
from torchfclust.data.profiles import Profiles
from torchfclust.errors import InputError

Data = Curves | Profiles

# If less than this share of the (curve, distinct x) table is observed, there is no common grid.
_LEAST_FILLED = 0.5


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


def grid_fault(profiles: Profiles) -> str | None:
    """Why the profiles cannot be laid out as `Curves`, or None if they can."""
    if profiles.is_multivariate:
        return "they have several predictors or responses"
    grid, cells, counts = _filled_cells(profiles)
    for cell in cells[counts > 1][:1].tolist():
        row, at = divmod(cell, len(grid))
        return f"curve {profiles.ids[row]!r} has several values at x = {grid[at]:g}"
    return _too_sparse(len(cells) / len(profiles), len(grid))


def sparsity_fault(profiles: Profiles) -> str | None:
    """Why profiles of one predictor are too sparse for a common grid, or None if they are not."""
    grid, cells, _ = _filled_cells(profiles)
    return _too_sparse(len(cells) / len(profiles), len(grid))


def _filled_cells(profiles: Profiles) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct x, the cells of the (curve, x) table that have values, and how many each has."""
    grid, point = profiles.x.unique(return_inverse=True)
    return grid, *(profiles.curve * len(grid) + point.flatten()).unique(return_counts=True)


def _too_sparse(filled: float, positions: int) -> str | None:
    if filled < _LEAST_FILLED * positions:
        return f"a curve has on average {filled:,.0f} of their {positions:,} different x"
    return None


def to_fields(data: Data) -> dict[str, Any]:
    """Tensors and plain values, as the container's constructor takes them."""
    kind = Profiles if isinstance(data, Profiles) else Curves
    fields = {name: getattr(data, name) for name in inspect.signature(kind).parameters}
    if isinstance(data, Profiles):
        fields["ids"] = [data.ids[curve] for curve in data.curve.tolist()]
    return fields


def from_fields(fields: dict[str, Any]) -> Data:
    """The inverse of `to_fields`. A tensor of values is shared with the container, not copied."""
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

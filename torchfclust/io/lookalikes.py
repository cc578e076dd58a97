"""Refuse tables that parse as one curve a row, but probably mean something else."""

import numpy as np
from numpy.typing import NDArray

from torchfclust.errors import InputError
from torchfclust.io import names
from torchfclust.io.cells import cell_error, is_missing, is_number
from torchfclust.io.header import Header

_SAMPLE_ROWS = 1000
_SAY_IDS = "if it holds the curves' ids, head it 'id'"


def reject_missing_header(header: Header, ids: list[str], values: NDArray[np.float64]) -> None:
    """A rising curve in the first row would pass for a grid."""
    corner = header.cells[0]
    if header.grid is None or (names.names_ids(corner) and not _is_one_of(corner, ids)):
        return
    grid, curves = np.array(header.grid), values[:_SAMPLE_ROWS]
    plainly_a_grid = _is_evenly_spaced(grid) and not _is_evenly_spaced(curves[0])
    if _is_one_of(corner, ids) or (not plainly_a_grid and _lies_among(grid, curves)):
        raise _corner_error(
            header,
            "seems to start a curve, not a header row; "
            "start the file with a header such as id,1,2,3 above a first column of ids",
        )


def reject_curves_in_columns(header: Header, ids: list[str], values: NDArray[np.float64]) -> None:
    corner = header.cells[0]
    advice = "seems to head the grid, with curves in columns; transpose the table"
    if names.names_axis(corner):
        raise _corner_error(header, f"{advice}, or {_SAY_IDS}")
    declared_wide = corner and names.names_ids(corner) and header.grid is not None
    if declared_wide or len(ids) < 3 or not _is_increasing(ids):
        return
    has_fractions = not all(float(cell).is_integer() for cell in ids)
    unlike_points = header.grid is None and not names.names_point(header.points[0])
    if has_fractions or (unlike_points and _is_smoother_downwards(values[:_SAMPLE_ROWS])):
        raise _corner_error(header, f"{advice}, or use a header such as id,1,2,3")


def reject_measurement_as_ids(header: Header, ids: list[str]) -> None:
    corner = header.cells[0]
    if names.names_ids(corner) or not all(is_number(cell) or is_missing(cell) for cell in ids):
        return
    stands_apart = (
        not names.is_numbered(corner)
        and not names.names_metadata(corner)
        and all(map(names.is_numbered, header.points))
    )
    counts_curves = all(map(str.isdigit, ids)) and (header.grid is not None or _is_increasing(ids))
    if not (stands_apart and counts_curves):
        raise _corner_error(
            header,
            f"heads numbers that may be measurements or labels; {_SAY_IDS}, "
            "and otherwise put a column of ids first",
        )


def reject_summary_row(last_id: str, row: int) -> None:
    if names.names_summary(last_id):
        raise cell_error(row, 1, last_id, "seems to sum up the rows above; remove or rename it")


def _corner_error(header: Header, problem: str) -> InputError:
    return cell_error(header.row, 1, header.cells[0], problem)


def _is_one_of(corner: str, ids: list[str]) -> bool:
    return bool(ids) and names.same_series(corner, ids[0])


def _is_increasing(cells: list[str]) -> bool:
    return all(map(is_number, cells)) and bool((np.diff(np.array(cells, dtype=float)) > 0).all())


def _is_evenly_spaced(positions: NDArray[np.float64]) -> bool:
    steps = np.diff(positions)
    # The slack allows for a grid rounded to a few decimals.
    return len(steps) > 1 and bool(np.ptp(steps) < 0.05 * steps.mean())


def _lies_among(row: NDArray[np.float64], curves: NDArray[np.float64]) -> bool:
    low, high = np.fmin.reduce(curves), np.fmax.reduce(curves)
    margin = np.maximum(high - low, np.abs(high) / 4)
    outside = (row < low - margin) | (row > high + margin)
    return bool(outside.mean() < 0.25)


def _is_smoother_downwards(table: NDArray[np.float64]) -> bool:
    if len(table) < 8 or table.shape[1] < 2:
        return False
    down, across = (np.abs(np.diff(table, axis=axis)) for axis in (0, 1))
    down, across = down[~np.isnan(down)], across[~np.isnan(across)]
    return bool(down.size and across.size and down.mean() < 0.75 * across.mean())

"""Read a wide table's header: whether there are ids, and the grid or names of the points."""

from itertools import pairwise
from typing import NamedTuple

from torchfclust.errors import InputError
from torchfclust.io import names
from torchfclust.io.cells import cell_error, is_number
from torchfclust.io.rows import Row


class Header(NamedTuple):
    row: int
    cells: list[str]
    id_columns: int  # 0 or 1
    grid: list[float] | None

    @property
    def points(self) -> list[str]:
        """The headers of the measurements."""
        return self.cells[self.id_columns :]

    def error(self, point: int, problem: str) -> InputError:
        return cell_error(self.row, self.id_columns + point + 1, self.points[point], problem)


def parse_header(row: Row) -> Header:
    first, second, *_ = cells = row.cells
    has_ids = not (is_number(first) or names.same_series(first, second))
    header = Header(row.number, cells, id_columns=int(has_ids), grid=None)
    if "" in header.points:
        raise header.error(
            header.points.index(""),
            "is an empty header; the first row must give every column a position or a name",
        )
    if all(map(is_number, header.points)):
        grid = [float(cell) for cell in header.points]
        _require_increasing(header, grid)
        return header._replace(grid=grid)
    _require_distinct(header)
    _require_only_measurements(header)
    _require_series_in_order(header)
    return header


def _require_increasing(header: Header, grid: list[float]) -> None:
    for point, (before, position) in enumerate(pairwise(grid), start=1):
        if position <= before:
            fault = "repeats" if position == before else "follows"
            raise header.error(
                point,
                f"{fault} {header.points[point - 1]!r}, but the grid must increase; "
                "if this row is a curve, add a header row above it",
            )


def _require_distinct(header: Header) -> None:
    seen = set()
    for point, name in enumerate(header.points):
        if name in seen:
            raise header.error(point, "repeats an earlier header; the header row must be distinct")
        seen.add(name)


def _require_only_measurements(header: Header) -> None:
    points = header.points
    if len(points) == 2 and names.names_axis(points[0]):
        raise header.error(
            0, "suggests a long table, a row for each point; give each curve one row"
        )
    among_numbers = any(map(is_number, points))
    among_numbered = sum(map(names.is_numbered, points)) >= len(points) / 2
    for point, name in enumerate(points):
        if names.is_numbered(name) and not name.lower().startswith("unnamed"):
            is_stray = among_numbers and not is_number(name)
        else:
            is_other = names.names_metadata(name) or names.names_ids(name) or names.names_axis(name)
            is_stray = among_numbers or among_numbered or is_other
        if is_stray:
            raise header.error(
                point,
                "does not look like a point of the curves; remove the column, "
                "or give the header row a grid position for every measurement",
            )


def _require_series_in_order(header: Header) -> None:
    """Catch t1, t10, t2: what sorting the columns as text leaves behind."""
    points = header.points
    numbers = [names.numbers_in(name) for name in points]
    if len(numbers[0]) > 1 or not all(names.same_series(points[0], name) for name in points):
        return
    rises = [before < after for before, after in pairwise(numbers)]
    if len(set(rises)) > 1:
        point = rises.index(not rises[0]) + 1
        raise header.error(point, f"is out of order after {points[point - 1]!r}; sort the columns")

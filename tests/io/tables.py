"""Seeded tables of curves, and the ways in which people lay them out and spell them."""

import bz2
import csv
import gzip
import io
import lzma
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from torchfclust.data import as_curves


class Truth(NamedTuple):
    values: np.ndarray
    grid: np.ndarray
    ids: list[str]
    labels: list[str]

    def frame(self):
        columns = [f"{position:g}" for position in self.grid]
        return pd.DataFrame(self.values, pd.Index(self.ids, name="id"), columns)


def random_truth(seed, *, gaps=True):
    """Three classes of noisy waves, at any scale, on any kind of grid, with any kind of ids."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(9, 16), rng.integers(16, 25)
    classes = rng.permutation(np.arange(n) % 3)
    waves = np.sin(np.linspace(0, 5, m) + 2 * classes[:, None]) + 0.05 * rng.normal(size=(n, m))
    values = (waves * rng.choice([1, 40, 30_000]) + rng.choice([0, 5])).round(rng.choice([2, 4]))
    if gaps:
        values[rng.random(values.shape) < 0.04] = np.nan
    steps = np.arange(m, dtype=float)
    grids = [steps, steps + 1, 10 * steps, steps / 4, rng.integers(1, 9, m).cumsum() / 2]
    towns = ["Zürich", "St. John's", "Le Mans", "Oslo, N", "Rome", "Bath", "Köln", "Lyon"]
    ids = [
        [f"s{row:03d}" for row in range(n)],
        [f"{towns[row % 8]}{' East' * (row // 8)}" for row in range(n)],
        [f"curve_{row}" for row in rng.permutation(n)],
    ]
    labels = [("low", "mid", "high")[each] for each in classes]
    return Truth(values, grids[rng.integers(5)], ids[rng.integers(3)], labels)


def assert_same(data, truth, *, grid=True, ids=True):
    curves = as_curves(data)
    assert_array_equal(curves.values, truth.values)
    assert_array_equal(curves.grid, truth.grid if grid else np.arange(len(truth.grid)))
    assert list(curves.ids) == (truth.ids if ids else list(map(str, range(len(truth.ids)))))


def _wide(truth, header):
    return [header, *([name, *row] for name, row in zip(truth.ids, truth.values, strict=True))]


def _long(truth):
    return [
        [name, x, y]
        for name, row in zip(truth.ids, truth.values, strict=True)
        for x, y in zip(truth.grid, row, strict=True)
    ]


def _turned(rows):
    return [list(column) for column in zip(*rows, strict=True)]


def _rows(truth, corner="id"):
    return _wide(truth, [corner, *truth.grid])


def _beside(rows, name, cells, at):
    return [[*row[:at], cell, *row[at:]] for row, cell in zip(rows, [name, *cells], strict=True)]


def _named(truth, name):
    return _wide(truth, ["id", *(name(at, x) for at, x in enumerate(truth.grid))])


def _doses(truth):
    return np.arange(len(truth.ids)) % 4 * 2.5


class Layout(NamedTuple):
    """`cells` gives rows of text and floats. The rest says what the file keeps."""

    cells: object
    header: bool = True
    grid: bool = True
    ids: bool = True


LAYOUTS = {
    "rows": Layout(_rows),
    "empty corner": Layout(lambda t: _rows(t, "")),
    "row numbers first": Layout(lambda t: _beside(_rows(t), "", map(str, range(len(t.ids))), 0)),
    "V1": Layout(lambda t: _named(t, lambda at, x: f"V{at + 1}"), grid=False),
    "t_10": Layout(lambda t: _named(t, lambda at, x: f"t_{x:g}")),
    "mixed units": Layout(
        lambda t: _named(t, lambda at, x: f"{x / 60:g}h" if x and x % 30 == 0 else f"{x:g}min")
    ),
    "dates": Layout(
        lambda t: _named(t, lambda at, x: str(np.datetime64("2023-12-20") + at)), grid=False
    ),
    "label last": Layout(lambda t: _beside(_rows(t), "class", t.labels, 99)),
    "metadata first": Layout(lambda t: _beside(_rows(t), "dose", _doses(t), 1)),
    "no ids": Layout(lambda t: [row[1:] for row in _rows(t)], ids=False),
    "no header": Layout(lambda t: _rows(t)[1:], header=False, grid=False),
    "values alone": Layout(lambda t: t.values.tolist(), header=False, grid=False, ids=False),
    "label first": Layout(
        lambda t: [[str(len(k)), *row] for k, row in zip(t.labels, t.values, strict=True)],
        header=False,
        grid=False,
        ids=False,
    ),
    "columns": Layout(lambda t: _turned(_rows(t, "time"))),
    "columns, id corner": Layout(lambda t: _turned(_rows(t))),
    "columns, empty corner": Layout(lambda t: _turned(_rows(t, ""))),
    "columns, no grid": Layout(lambda t: _turned(_rows(t)[1:]), grid=False),
    "long": Layout(lambda t: [["id", "x", "y"], *_long(t)]),
    "long, other names": Layout(lambda t: [["plant", "dbar", "oxygen"], *_long(t)]),
    "long, by position": Layout(
        lambda t: [
            ["value", "Time", "Subject"],
            *(row[::-1] for row in sorted(_long(t), key=lambda row: row[1])),
        ]
    ),
}


class Spelling(NamedTuple):
    separator: str = ","
    decimal: str = "."
    thousands: str = ""
    missing: str = ""
    quoting: int = csv.QUOTE_MINIMAL
    padding: str = ""
    above: str = ""
    below: str = ""
    blank_rows: bool = False
    empty_columns: int = 0
    ending: str = "\n"
    encoding: str = "utf-8"
    compress: object = bytes


CHOICES = {
    "separator": [",", ";", "\t", "|", " "],
    "decimal": [".", ","],
    "thousands": ["", "mark", "\u00a0", "'"],
    "missing": ["", "NA", "NaN", "null", "#N/A", "n/a", "None", "?", "-", "."],
    "quoting": [csv.QUOTE_MINIMAL, csv.QUOTE_ALL],
    "padding": ["", " "],
    "above": ["", "Results of trial 7\n\n", "# exported 2024-03-01\n# by hand, twice\n"],
    "below": ["", "\n\n", "# the end\n"],
    "blank_rows": [False, True],
    "empty_columns": [0, 2],
    "ending": ["\n", "\r\n", "\r"],
    "encoding": ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"],
    "compress": [bytes, gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0)],
}


def random_spelling(seed):
    """Each choice is made with probability one half, and otherwise left plain."""
    rng = np.random.default_rng([seed, 1])
    made = {name: each[rng.integers(len(each))] for name, each in CHOICES.items()}
    return Spelling(**{name: choice for name, choice in made.items() if rng.random() < 0.5})


def spelled(rows, spelling):
    """The bytes of a text file."""
    is_spaced = spelling.separator == " "
    other_mark = "," if spelling.decimal == "." else "."
    marks = {".": spelling.decimal, ",": spelling.thousands.replace("mark", other_mark)}
    if is_spaced and marks[","].isspace():
        marks[","] = ""

    def cell(value):
        if isinstance(value, str):
            return value
        if np.isnan(value):
            return spelling.missing or "NA" * is_spaced
        return f"{value:,}".removesuffix(".0").translate(str.maketrans(marks))

    text = io.StringIO()
    text.write(spelling.above)
    writer = csv.writer(
        text, delimiter=spelling.separator, quoting=spelling.quoting, lineterminator="\n"
    )
    pad, empty = ("", 0) if is_spaced else (spelling.padding, spelling.empty_columns)
    for number, row in enumerate(rows):
        writer.writerow([f"{pad}{cell(value)}{pad}" for value in row] + [""] * empty)
        text.write("\n" * (spelling.blank_rows and number % 5 == 3))
    whole = (text.getvalue() + spelling.below).replace("\n", spelling.ending)
    return spelling.compress(whole.encode(spelling.encoding))

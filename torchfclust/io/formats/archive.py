"""The UCR and UEA archives: tables whose rows start with a class label, and .ts files."""

import re
from dataclasses import replace

import numpy as np

from torchfclust.errors import InputError
from torchfclust.io.options import Options
from torchfclust.io.parsing.cells import TextCells
from torchfclust.io.parsing.numbers import Notation, is_number
from torchfclust.io.parsing.records import Records
from torchfclust.io.parsing.table import Table

_CLASS = re.compile(r"-?\d+(\.\d*e.*|\.0*)?")
_OBSERVATION = re.compile(r"\(([^()]*),([^(),]*)\)")
_OUTER_COLON = re.compile(r":(?![^(]*\))")


def with_ucr_layout(options: Options, stem: str, lines: list[str]) -> Options:
    """The archive's NAME_TRAIN and NAME_TEST files have no header, and a class label first."""
    is_overridden = options.header or options.id or options.layout not in (None, "rows")
    if is_overridden or not stem.endswith(("_TRAIN", "_TEST")):
        return options
    rows = [re.split(r"[,\s]+", line.strip(), maxsplit=3)[:3] for line in lines if line.strip()]
    are_classes = all(is_number(row[0]) and _CLASS.fullmatch(row[0]) for row in rows)
    if not are_classes or rows[:1] in ([["0", "1", "2"]], [["1", "2", "3"]]):
        return options
    return replace(options, header=False, layout="rows", id=(), label=options.label or "1")


def is_ts(lines: list[str]) -> bool:
    first = next((line for line in lines if line.strip() and line[0] not in "#%"), "")
    return first.startswith("@") and any(line.lower().strip() == "@data" for line in lines)


def read_ts(lines: list[str], options: Options) -> tuple[Table, Options]:
    """The table, and options that describe its layout."""
    start = next(at for at, line in enumerate(lines) if line.lower().strip() == "@data") + 1
    tags = {" ".join(line.lower().split()[:2]) for line in lines[:start]}
    if any(tag.startswith("@attribute") for tag in tags):
        raise InputError("the file is ARFF; use the archive's .ts or .tsv file")
    has_label = bool(tags & {"@classlabel true", "@targetlabel true"})
    has_times = "@timestamps true" in tags
    cases = {
        number: _OUTER_COLON.split(line.strip()) if has_times else line.strip().split(":")
        for number, line in enumerate(lines[start:], start + 1)
        if line.strip() and line[0] != "#"
    }
    if not cases:
        raise InputError("there are no curves below @data")
    labels = {number: parts.pop() if has_label else "" for number, parts in cases.items()}
    dimensions = max(map(len, cases.values()))
    for number, parts in cases.items():
        if not parts or len(parts) < dimensions:
            raise InputError(f"row {number} lacks its label or one of its dimensions")
    records = Records(",")
    if has_times:
        responses = tuple(f"y{at + 1}" for at in range(dimensions))
        records.add(["id", "label", "x", *responses], start)
        for curve, (number, parts) in enumerate(cases.items()):
            for at, part in enumerate(parts):
                for x, y in _OBSERVATION.findall(part):
                    values = [y if other == at else "" for other in range(dimensions)]
                    records.add([str(curve), labels[number], x, *values], number)
        options = replace(options, layout="long", id=("id",), x=("x",), y=responses)
    else:
        # As in the archive's tables, a shorter curve ends in missing values.
        length = max(part.count(",") + 1 for parts in cases.values() for part in parts)
        for number, parts in cases.items():
            values = [cell for part in parts for cell in (part.split(",") + [""] * length)[:length]]
            records.add([*values, labels[number]], number)
        label = str(length * dimensions + 1)
        points = options.columns or (f"1:{length * dimensions}",)
        kept = 1 if options.columns else dimensions
        options = replace(options, layout="rows", id=(), label=label, columns=points, parts=kept)
    width = len(records.cells(0))
    cells = TextCells(records, Notation(missing=options.missing), width, width, 0)
    return Table(cells, np.arange(len(records.rows)), np.arange(width), has_times), options

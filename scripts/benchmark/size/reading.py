"""Time read_curves beside pandas.read_csv on the same files, in turns, in one run."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import torchfclust as tfc
from scripts.benchmark.page import print_header, print_row

# A number's format, the share of values missing, and the separator with its decimal mark.
FILES = {
    "4 decimals": ("%.4f", 0.0, ",", "."),
    "17 digits": ("%.17g", 0.0, ",", "."),
    "whole numbers": ("%.0f", 0.0, ",", "."),
    "4 decimals, 5% missing": ("%.4f", 0.05, ",", "."),
    "semicolons and decimal commas": ("%.4f", 0.0, ";", ","),
}
CURVES, POINTS, ROUNDS, DISTINCT_ROWS = 100_000, 256, 3, 1000


def write(path: Path, n: int, m: int, form: str, gaps: float, separator: str, decimal: str) -> None:
    """Rows repeat under new ids, since formatting them all would take longer than the timing."""
    rng = np.random.default_rng(0)
    values = 100 * np.sin(np.linspace(0, 6, m)) + 30 * rng.normal(size=(DISTINCT_ROWS, m))
    values[rng.random(values.shape) < gaps] = np.nan
    rows = [separator.join(form % value for value in row) for row in values]
    rows = [row.replace("nan", "").replace(".", decimal) for row in rows]
    with path.open("w") as file:
        print("id", *range(m), sep=separator, file=file)
        file.writelines(f"c{row}{separator}{rows[row % len(rows)]}\n" for row in range(n))


def timed(read: Callable, path: Path, **options: object) -> tuple[list[float], object]:
    """Processor seconds and elapsed seconds, and what was read. Both readers use threads."""
    processor, elapsed = time.process_time(), time.perf_counter()
    result = read(path, **options)
    return [time.process_time() - processor, time.perf_counter() - elapsed], result


def run(options: Namespace) -> None:
    n = options.curves or (100 if options.quick else CURVES)
    read_curves = tfc.read_curves  # which imports torch
    print_header(
        "File", "MB", "pandas, CPU s", "`read_curves`, CPU s", "Ratio", "Ratio of elapsed times"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "curves.csv"
        for name, (form, gaps, separator, decimal) in FILES.items():
            write(path, n, POINTS, form, gaps, separator, decimal)
            rounds = []
            for _ in range(ROUNDS):
                theirs, frame = timed(pd.read_csv, path, sep=separator, decimal=decimal)
                ours, curves = timed(read_curves, path)
                np.testing.assert_allclose(curves.values[-100:], frame.iloc[-100:, 1:], rtol=1e-12)
                del frame, curves
                rounds.append((theirs, ours))
            theirs, ours = np.median(rounds, axis=0)
            figures = [f"{path.stat().st_size / 1e6:.0f}", f"{theirs[0]:.1f}", f"{ours[0]:.1f}"]
            print_row(name, *figures, *ours / theirs)

"""The public data sets, and where they are found."""

import os
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import pandas as pd

DATA_SETTING = "TORCHFCLUST_DATA"
LABELLED_SETS = (
    "canadian_temperature",
    "canadian_precipitation",
    "bonn_eeg_128",
    "yeast_alpha",
    "growth",
    "ucr_ecg200",
    "ucr_plane",
)


def add_data_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get(DATA_SETTING) or None,
        help=f"the folder of real sets, NAME.csv and ucr/NAME.npz; by default ${DATA_SETTING}",
    )


def find_sets(folder: Path) -> dict[str, Path]:
    """Those of the labelled CSV sets that are there, and then ucr/*.npz."""
    paths = [*(folder / f"{name}.csv" for name in LABELLED_SETS), *sorted(folder.glob("ucr/*.npz"))]
    return {path.stem: path for path in paths if path.is_file()}


def classes_of(path: Path) -> np.ndarray:
    """(n,) the published classes of a set's curves."""
    if path.suffix == ".npz":
        return np.load(path)["labels"]
    return pd.read_csv(path.with_suffix(".meta.csv"))["label"].to_numpy()


def say_skipped(name: str, folder: Path | None) -> None:
    why = f"{folder} holds none of its sets"
    why = why if folder else f"name a folder of data with --data or {DATA_SETTING}"
    print(f"Skipped the section `{name}`: {why}.\n", flush=True)

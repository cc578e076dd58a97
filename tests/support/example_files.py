"""The files that the manual's examples read: simulated, and small."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from tests.models.nested.data import SHAPES
from tests.models.spatial import maps
from tests.support.pages import ROOT
from tests.support.simulations import punctured, sparse_profiles, three_waves, write_csv

CURVES, CLASSES = three_waves(n=30, m=32)
VISITS, VISIT_CLASSES = sparse_profiles(n=36)
CAST_CLASSES = np.arange(8) % 2
MODULES = np.arange(12) % 2
CELLS = maps.lattice(4, 4).astype(int)
REGIONS = CELLS[:, 1] // 2


def supply():
    """Into the current directory, with copies of the folders that a checkout has."""
    for folder in ("configs", "docs", "scripts"):
        shutil.copytree(ROOT / folder, folder, ignore=shutil.ignore_patterns("__pycache__"))
    rng = np.random.default_rng(0)
    write_csv(Path("curves.csv"), punctured(CURVES, 0.01))
    write_csv(Path("new.csv"), three_waves(n=6, m=32, seed=1)[0])
    write_csv(Path("genes.csv"), rng.normal(size=(2, 60))[MODULES] + rng.normal(0, 0.5, (12, 60)))
    _write_long_tables(rng)
    _write_map()
    Path("genes").mkdir()
    for seed, name in enumerate(("APP", "BCR", "TP53")):
        values = three_waves(n=18, seed=seed)[0] + rng.normal(0, 3, (18, 1))
        write_csv(Path("genes", f"{name}.csv"), values)


def _write_long_tables(rng):
    pd.DataFrame({"id": VISITS.curve, "x": VISITS.x, "y": VISITS.y}).to_csv(
        "visits.csv", index=False
    )
    cast = np.repeat(np.arange(len(CAST_CLASSES)), 30)
    x = rng.random(len(cast))
    y = np.choose(CAST_CLASSES[cast], [SHAPES[2](x), -SHAPES[2](x)]) + rng.normal(0, 0.2, len(x))
    pd.DataFrame({"id": cast, "x": 1000 * x, "y": y}).to_csv("casts.csv", index=False)


def _write_map():
    curves, _ = maps.responding(REGIONS, CELLS, m=16)
    write_csv(Path("ozone.csv"), curves.values)
    for name, covariate in zip(("cloud", "heat"), curves.covariates.unbind(1), strict=True):
        write_csv(Path(f"{name}.csv"), covariate)
    ids = pd.Index([f"c{i}" for i in range(len(CELLS))], name="id")
    pd.DataFrame(CELLS, ids, ["row", "col"]).to_csv("cells.csv")

"""Score the ways to cluster Profiles, on labelled curves that keep a few points each.

Each curve keeps its own random points, whose x are moved by up to 0.4 of the grid's least step, so
that no two curves share a position. Prints a Markdown table.
"""

from argparse import Namespace

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.benchmark.page import print_header, print_row
from scripts.benchmark.real.sets import LABELLED_SETS, classes_of, say_skipped

SETS = (*LABELLED_SETS, "BME", "FaceFour", "Meat")
POINTS = (8, 25, 50)
_MOST_CURVES = 100


def thinned(curves: tfc.Curves, points: int) -> tuple[tfc.Profiles, np.ndarray]:
    """Of some complete curves, whose rows come second."""
    rng, values, grid = np.random.default_rng(0), curves.values.numpy(), curves.grid.numpy()
    rows = rng.permutation(np.flatnonzero(~np.isnan(values).any(1)))[:_MOST_CURVES]
    kept = rng.random((len(rows), len(grid))).argsort(1)[:, :points]
    x = grid[kept] + np.diff(grid).min() * rng.uniform(-0.4, 0.4, kept.shape)
    return tfc.Profiles(rows.repeat(points), x.ravel(), values[rows[:, None], kept].ravel()), rows


def binned(profiles: tfc.Profiles, bins: int) -> np.ndarray:
    """(n, bins) each curve's means in bins that are equally full, with NaN where it has none."""
    table = pd.DataFrame({"bin": pd.qcut(profiles.x.numpy(), bins), "y": profiles.y.numpy()})
    return table.groupby([profiles.curve.numpy(), "bin"], observed=False).mean().unstack().values


def run(options: Namespace) -> None:
    names = options.sets or [name for name in SETS if name in options.there]
    if not names:
        say_skipped("thinning", options.data)
        return
    warmup, draws = (2, 2) if options.quick else (100, 40)
    settings = {"chains": 3, "warmup": warmup, "draws": draws, "device": options.device}
    print_header("Points", "Data", "SplineMixture", "NestedMixture", "SubspaceMixture on bins")
    for points in POINTS:
        scores = []
        for name in names[:1] if options.quick else names:
            path = options.there[name]
            is_table, classes = path.suffix == ".csv", classes_of(path)
            curves = tfc.read_curves(path) if is_table else tfc.Curves(np.load(path)["values"])
            if len(curves.grid) < points:
                continue
            profiles, rows = thinned(curves, points)
            fits = (
                tfc.fit(profiles, tfc.SplineMixture(), progress=False, **settings),
                tfc.fit(profiles, tfc.NestedMixture(), progress=False, **settings),
                tfc.fit(
                    binned(profiles, points), tfc.SubspaceMixture(), progress=False, **settings
                ),
            )
            scores.append([adjusted_rand_score(classes[rows], fit.labels) for fit in fits])
            print_row(points, name, *scores[-1])
        if scores:
            print_row(points, "mean", *np.mean(scores, 0))

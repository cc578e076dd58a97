"""Score the defaults on labelled curves, beside three usual methods. Prints a Markdown table.

The folder holds NAME.csv and, with a `label` column in the same order, NAME.meta.csv.
"""

import itertools
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

import torchfclust as tfc
from scripts.benchmark.page import print_header, print_row
from scripts.benchmark.real.sets import LABELLED_SETS, classes_of, say_skipped

SEEDS = (0, 1, 2)
SCORED = ("torchfclust", "k-means", "Ward", "BGM")


def rivals(values: np.ndarray, k: int, seed: int) -> dict[str, np.ndarray]:
    """Gaps get their column's mean. The variational mixture sees four principal scores."""
    filled = SimpleImputer().fit_transform(values)
    scores = PCA(4, whiten=True, random_state=seed).fit_transform(filled)
    variational = BayesianGaussianMixture(n_components=20, max_iter=1000, random_state=seed)
    return {
        "k-means": KMeans(k, n_init=10, random_state=seed).fit_predict(filled),
        "Ward": AgglomerativeClustering(k).fit_predict(filled),
        "BGM": variational.fit_predict(scores),
    }


def score(folder: Path, name: str, **settings: object) -> dict[str, object]:
    curves = tfc.read_curves(folder / f"{name}.csv")
    classes = pd.Series(classes_of(folder / f"{name}.csv"))
    posteriors, found = [], []
    for seed in SEEDS:
        posteriors.append(tfc.fit(curves, seed=seed, progress=False, **settings))
        found.append({"torchfclust": posteriors[-1].labels.numpy()})
        found[-1] |= rivals(curves.values.numpy(), classes.nunique(), seed)
    pairs = itertools.combinations(posteriors, 2)
    converged = sum(each.diagnostics.converged for each in posteriors)
    return {
        "Data": name,
        "Classes": classes.nunique(),
        "Clusters": ", ".join(str(each.n_clusters) for each in posteriors),
        **{m: np.mean([adjusted_rand_score(classes, run[m]) for run in found]) for m in SCORED},
        "Seeds agree": min(adjusted_rand_score(a.labels, b.labels) for a, b in pairs),
        "Converged": f"{converged} of {len(SEEDS)}",
    }


def run(options: Namespace) -> None:
    names = [name for name in options.sets or options.there if name in LABELLED_SETS]
    if not names:
        say_skipped("accuracy", options.data)
        return
    settings = {"device": options.device}
    if options.quick:
        names = names if options.sets else names[:1]
        settings |= {"warmup": 2, "draws": 10}
    rows = [score(options.data, name, **settings) for name in names]
    means = {method: np.mean([row[method] for row in rows]) for method in SCORED}
    rows.append(dict.fromkeys(rows[0], "") | {"Data": "mean"} | means)
    print_header(*rows[0])
    for row in rows:
        print_row(*row.values())

"""Score the defaults on labelled curves, beside three usual methods. Prints a Markdown table.

The folder holds NAME.csv and, with a `label` column in the same order, NAME.meta.csv.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

import torchfclust as tfc

LABELLED_SETS = (
    "canadian_temperature",
    "canadian_precipitation",
    "bonn_eeg_128",
    "yeast_alpha",
    "growth",
    "ucr_ecg200",
    "ucr_plane",
)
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


def score(folder: Path, name: str) -> dict[str, object]:
    curves = tfc.read_curves(folder / f"{name}.csv")
    classes = pd.read_csv(folder / f"{name}.meta.csv")["label"]
    posteriors, found = [], []
    for seed in SEEDS:
        posteriors.append(tfc.fit(curves, seed=seed, progress=False))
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


def print_row(cells: list[object]) -> None:
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=LABELLED_SETS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tfc.Notice)
    rows = [score(options.folder, name) for name in options.names]
    means = {method: np.mean([row[method] for row in rows]) for method in SCORED}
    rows.append(dict.fromkeys(rows[0], "") | {"Data": "mean"} | means)
    for cells in (list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)):
        print_row(cells)


if __name__ == "__main__":
    main()

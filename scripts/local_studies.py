"""Rerun the two studies of Suarez and Ghosal (2016), for docs/local-features.md."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform
from sklearn.metrics import adjusted_rand_score
from torch import from_numpy

import torchfclust as tfc
from torchfclust.models.local.tree import cut
from torchfclust.report.pictures import as_png

CUTS = range(2, 13)
CONCENTRATIONS = (1, 10, 20)
PRIORS = {
    "Defaults": {},
    "π = 2^−j": {"inclusion": 1.0, "inclusion_decay": 1.0},
    "σ held at 40": {"noise_prior": tfc.InverseGamma(1e9, 1e9 * 40**2)},
}


def scores(tree: np.ndarray, truth: pd.Series) -> list[float]:
    return [adjusted_rand_score(truth, cut(from_numpy(tree[:, :2]), k)) for k in CUTS]


def print_row(*cells: object) -> None:
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def eeg(folder: Path, **run: int) -> None:
    curves = tfc.read_curves(folder / "bonn_eeg_128.csv")
    seizure = pd.read_csv(folder / "bonn_eeg_128.meta.csv")["label"] == "E"
    print_row("Priors", "M", "σ", *CUTS, "Mean", "Mean with 1/S")
    print_row(*["---"] * (len(CUTS) + 5))
    euclidean = scores(linkage(curves.values.numpy(), "ward"), seizure)
    print_row("Ward on Euclidean distance", "", "", *euclidean, np.mean(euclidean), "")
    for name, settings in PRIORS.items():
        model = tfc.LocalFeatureMixture(concentration=CONCENTRATIONS, **settings)
        posterior = tfc.fit(curves, model, **run, progress=False)
        for concentration, each in posterior.by_concentration.items():
            similarity = squareform(each.similarity().double().numpy(), checks=False)
            own = scores(each.tree.numpy(), seizure)
            papers = np.mean(scores(linkage(1 / similarity, "ward"), seizure))
            noise = f"{each.traces['noise'].mean():.1f}"
            print_row(name, f"{concentration:g}", noise, *own, np.mean(own), papers)


def precipitation(folder: Path, picture: Path) -> None:
    """The paper's Figure 5: the first 256 days, M = 10, and six clusters."""
    places = folder / "canadian_precipitation.meta.csv"
    year = tfc.read_curves(folder / "canadian_precipitation.csv", coords=places)
    curves = tfc.Curves(year.values[:, :256], ids=year.ids, coords=year.coords, geographic=True)
    posterior = tfc.fit(curves, tfc.LocalFeatureMixture(n_clusters=6), progress=False)
    picture.write_bytes(as_png(tfc.report.figures(posterior)["map"]))
    regions = pd.read_csv(places)["label"]
    euclidean = scores(linkage(curves.values.numpy(), "ward"), regions)[CUTS.index(6)]
    print(posterior)
    own = adjusted_rand_score(regions, posterior.labels)
    print(
        f"ARI against the climate regions: {own:.2f}; Ward on Euclidean distance: {euclidean:.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the EEG and Canadian files")
    parser.add_argument("--map", type=Path, default=Path("precipitation.png"), help="to write")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tfc.Notice)
    precipitation(options.data, options.map)
    eeg(options.data, chains=6, warmup=600, draws=600)


if __name__ == "__main__":
    main()

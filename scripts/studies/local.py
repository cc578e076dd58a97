"""Rerun the two studies of Suarez and Ghosal (2016), for docs/local-features.md."""

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform
from sklearn.metrics import adjusted_rand_score
from torch import from_numpy

import torchfclust as tfc
from scripts.benchmark.page import print_header, print_row
from scripts.studies.request import Request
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


def eeg(request: Request) -> None:
    curves = tfc.read_curves(request.data / "bonn_eeg_128.csv")
    seizure = pd.read_csv(request.data / "bonn_eeg_128.meta.csv")["label"] == "E"
    print_header("Priors", "M", "σ", *CUTS, "Mean", "Mean with 1/S")
    euclidean = scores(linkage(curves.values.numpy(), "ward"), seizure)
    print_row("Ward on Euclidean distance", "", "", *euclidean, np.mean(euclidean), "")
    for name, settings in PRIORS.items():
        model = tfc.LocalFeatureMixture(concentration=CONCENTRATIONS, **settings)
        posterior = request.fit(curves, model, chains=6, warmup=600, draws=600)
        for concentration, each in posterior.by_concentration.items():
            similarity = squareform(each.similarity().double().numpy(), checks=False)
            own = scores(each.tree.numpy(), seizure)
            papers = np.mean(scores(linkage(1 / similarity, "ward"), seizure))
            noise = f"{each.traces['noise'].mean():.1f}"
            print_row(name, f"{concentration:g}", noise, *own, np.mean(own), papers)


def precipitation(request: Request) -> None:
    """The paper's Figure 5: the first 256 days, M = 10, and six clusters."""
    places = request.data / "canadian_precipitation.meta.csv"
    year = tfc.read_curves(request.data / "canadian_precipitation.csv", coords=places)
    curves = tfc.Curves(year.values[:, :256], ids=year.ids, coords=year.coords, geographic=True)
    posterior = request.fit(curves, tfc.LocalFeatureMixture(n_clusters=6))
    request.map.write_bytes(as_png(tfc.report.figures(posterior)["map"]))
    regions = pd.read_csv(places)["label"]
    euclidean = scores(linkage(curves.values.numpy(), "ward"), regions)[CUTS.index(6)]
    print(posterior)
    own = adjusted_rand_score(regions, posterior.labels)
    print(
        f"ARI against the climate regions: {own:.2f}; Ward on Euclidean distance: {euclidean:.2f}"
    )

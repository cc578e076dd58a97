"""Score the graph partition on planted modules and on the isoprenoid genes, as Markdown tables."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.graph_modules import chain, equal_precision, one_factor, planted, sparse_precision
from scripts.real_data import print_row

SHORT = {"warmup": 120, "draws": 120, "progress": False}
THESIS = tfc.GraphPartition(form="precision", equal_loadings=True)
FACTOR, WEAK = one_factor(0.5, 0.9), one_factor(0.5, 0.5)
SIZES_51, SIZES_84 = (13, 13, 13, 12), (21, 21, 21, 21)


def cases():
    """Name, data and classes, and the model if it is not the default."""
    values, classes = flipped = planted(FACTOR, flipped=True, seed=11)
    rng = np.random.default_rng(0)
    yield "One factor", planted(FACTOR, seed=10), None
    yield "One factor, the thesis's prior", planted(FACTOR, seed=10), THESIS
    yield "One factor, half flipped", flipped, None
    gappy = np.where(rng.random(values.shape) < 0.2, np.nan, values)
    yield "The same, a fifth missing", (gappy, classes), None
    yield "Correlations of 0.25, half flipped", planted(WEAK, flipped=True, seed=12), None
    yield "Equal precisions, half flipped", planted(equal_precision(0.4), flipped=True), None
    yield "Sparse precision", planted(sparse_precision(0.3), seed=13), None
    yield "Chains", planted(chain(0.6), seed=14), None
    yield "One factor, 51 from 31", planted(FACTOR, SIZES_51, 31, flipped=True, seed=15), None
    yield "One factor, 84 from 32", planted(FACTOR, SIZES_84, 32, flipped=True, seed=16), None
    yield "Correlations of 0.25, 51 from 31", planted(WEAK, SIZES_51, 31, seed=17), None
    yield "Independent", planted(FACTOR, (), alone=60, seed=18), None
    yield "Independent, 84 from 32", planted(FACTOR, (), 32, alone=84, seed=19), None


def print_heading(*cells):
    print()
    print_row(cells)
    print_row(["---"] * len(cells))


def planted_modules():
    print_heading(
        "Modules", "Form", "ARI", "Clusters", "95% of draws", "Unsure", "Surest false pair", "Cut"
    )
    for name, (values, classes), model in cases():
        posterior = tfc.fit(values, model or tfc.GraphPartition(), **SHORT)
        labels, cut = posterior.labels, posterior.cuts()[0].labels
        low, high = np.quantile(posterior.traces["n_clusters"], [0.025, 0.975], method="nearest")
        print_row(
            [
                name,
                posterior.form,
                adjusted_rand_score(classes, labels),
                posterior.n_clusters,
                f"{low} to {high}",
                int((posterior.membership().gather(1, labels[:, None]) < 0.9).sum()),
                float(posterior.similarity().numpy()[classes[:, None] != classes].max()),
                adjusted_rand_score(classes, cut),
            ]
        )


def isoprenoid(folder):
    curves = tfc.read_curves(folder / "isoprenoid.csv")
    classes = pd.read_csv(folder / "isoprenoid.meta.csv")["label"]
    values, k = curves.values.numpy(), classes.nunique()
    posterior = tfc.fit(curves, tfc.GraphPartition(), progress=False)
    blocks = tfc.fit(curves, tfc.GraphPartition(form="blocks"), **SHORT)
    spectral = SpectralClustering(k, affinity="precomputed", random_state=0)
    found = {
        "k-means": KMeans(k, n_init=10, random_state=0).fit_predict(values),
        "Spectral clustering on absolute correlations": spectral.fit_predict(
            abs(np.corrcoef(values))
        ),
        "`partition(n_clusters=3)`": posterior.partition(n_clusters=k),
        "`labels`": posterior.labels,
        "The interaction cut": posterior.cuts("interaction")[0].labels,
        "The ratio cut": posterior.cuts("ratio")[0].labels,
        "`labels` of the blocks form": blocks.labels,
        "`labels` of the thesis's prior": tfc.fit(curves, THESIS, **SHORT).labels,
    }
    print_heading("Method", "Clusters", "ARI")
    for name, labels in found.items():
        print_row([name, len(np.unique(labels)), adjusted_rand_score(classes, labels)])
    print(f"\n{posterior}\n")
    print(pd.crosstab(classes, posterior.labels.numpy(), colnames=["cluster"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds isoprenoid.csv")
    folder = parser.parse_args().data
    warnings.simplefilter("ignore", tfc.Notice)
    isoprenoid(folder)
    planted_modules()


if __name__ == "__main__":
    main()

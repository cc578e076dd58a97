"""Score the graph partition on planted modules and on the isoprenoid genes, as Markdown tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.benchmark.page import print_header, print_row
from scripts.benchmark.simulated.graph_modules import (
    chain,
    equal_precision,
    one_factor,
    planted,
    sparse_precision,
)
from scripts.studies.request import Request

SHORT = {"warmup": 120, "draws": 120}
THESIS = tfc.GraphPartition(form="precision", equal_loadings=True)
FACTOR, WEAK = one_factor(0.5, 0.9), one_factor(0.5, 0.5)
SIZES_51, SIZES_84 = (13, 13, 13, 12), (21, 21, 21, 21)


def cases() -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray], tfc.GraphPartition | None]]:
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


def planted_modules(request: Request) -> None:
    print_header(
        "Modules", "Form", "ARI", "Clusters", "95% of draws", "Unsure", "Surest false pair", "Cut"
    )
    for name, (values, classes), model in cases():
        posterior = request.fit(values, model or tfc.GraphPartition(), **SHORT)
        labels, cut = posterior.labels, posterior.cuts()[0].labels
        low, high = np.quantile(posterior.traces["n_clusters"], [0.025, 0.975], method="nearest")
        print_row(
            name,
            posterior.form,
            adjusted_rand_score(classes, labels),
            posterior.n_clusters,
            f"{low} to {high}",
            int((posterior.membership().gather(1, labels[:, None]) < 0.9).sum()),
            float(posterior.similarity().numpy()[classes[:, None] != classes].max()),
            adjusted_rand_score(classes, cut),
        )


def isoprenoid(request: Request) -> None:
    curves = tfc.read_curves(request.data / "isoprenoid.csv")
    classes = pd.read_csv(request.data / "isoprenoid.meta.csv")["label"]
    values, k = curves.values.numpy(), classes.nunique()
    posterior = request.fit(curves, tfc.GraphPartition())
    blocks = request.fit(curves, tfc.GraphPartition(form="blocks"), **SHORT)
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
        "`labels` of the thesis's prior": request.fit(curves, THESIS, **SHORT).labels,
    }
    print_header("Method", "Clusters", "ARI")
    for name, labels in found.items():
        print_row(name, len(np.unique(labels)), adjusted_rand_score(classes, labels))
    print(f"\n{posterior}\n")
    print(pd.crosstab(classes, posterior.labels.numpy(), colnames=["cluster"]))

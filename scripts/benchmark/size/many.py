"""Time `fit_many` beside a loop over `fit`, on simulated genes."""

import time
from argparse import Namespace
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.benchmark.processes import peak_gigabytes
from scripts.benchmark.simulated.splice_genes import genes

MODEL = tfc.WaveletMixture(offsets=True)
SETTINGS = {"chains": 4, "warmup": 100, "draws": 400, "device": "cpu", "progress": False}
GENES, LOOPED = 1000, 30


def compare_with_a_loop(
    sets: list[tfc.Curves], results: tfc.ManyResults, seconds: float, settings: dict[str, Any]
) -> None:
    looped = min(LOOPED, len(sets))
    tfc.fit(sets[0], MODEL, **settings | {"warmup": 0, "draws": 1})  # the imports are not timed
    began, rows = time.perf_counter(), []
    for at, curves in enumerate(sets[:looped]):
        posterior, row = tfc.fit(curves, MODEL, **settings), results.table.iloc[at]
        agreement = adjusted_rand_score(posterior.labels, results.labels[str(at)])
        counts = posterior.traces["n_clusters"].double()
        gap, error = (
            row["mean_clusters"] - counts.mean(),
            (counts.mean(1).var() / len(counts) + row["mean_clusters_error"] ** 2) ** 0.5,
        )
        rows.append([agreement, gap, error, row["noise"] / posterior.traces["noise"].mean()])
    each = (time.perf_counter() - began) / looped
    agreement, gap, error, noise = np.array(rows).T
    print(f"A loop over the first {looped}: {each:.2f} s a gene.")
    print(f"  fit_many is {each * len(sets) / seconds:.1f} times as fast")
    print(f"  ARI of the two estimates: mean {agreement.mean():.3f}, least {agreement.min():.2f}")
    print(
        f"  gap in the mean number of clusters: {gap.mean():+.3f} ± {gap.std() / looped**0.5:.3f}"
    )
    print(f"  its root mean square: {np.mean(gap**2) ** 0.5:.3f}")
    print(f"  that of its Monte Carlo error: {np.mean(error**2) ** 0.5:.3f}")
    print(f"  ratio of the noise estimates: {noise.min():.3f} to {noise.max():.3f}")


def run(options: Namespace) -> None:
    count, settings = GENES, SETTINGS
    if options.quick:
        count, settings = 3, SETTINGS | {"warmup": 2, "draws": 10}
    settings = settings | {"draws": options.draws or settings["draws"]}
    sets, classes = map(list, zip(*genes(options.genes or count), strict=True))
    began = time.perf_counter()
    results = tfc.fit_many(sets, MODEL, **settings)
    seconds, peak = time.perf_counter() - began, peak_gigabytes()
    scores = list(map(adjusted_rand_score, classes, results.labels.values()))
    print(f"fit_many: {len(sets):,} genes in {seconds:.0f} s and {peak:.2f} GB.")
    print(f"  mean ARI against the planted forms: {np.mean(scores):.3f}")
    print(f"  R-hat above 1.05: {(results.table['rhat'] > 1.05).mean():.1%}")
    compare_with_a_loop(sets, results, seconds, settings)

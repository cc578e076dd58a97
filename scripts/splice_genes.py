"""Simulated genes like those of Ray's thesis, and `fit_many` timed beside a loop over `fit`."""

import argparse
import resource
import sys
import time
import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc

MODEL = tfc.WaveletMixture(offsets=True)
SETTINGS = {"chains": 4, "warmup": 100, "draws": 400, "device": "cpu", "progress": False}
FORM_SIZES = (39, 11, 4)


def gene(
    seed: int, m: int = 17, forms: int = 3, noise: float = 0.2
) -> tuple[tfc.Curves, np.ndarray]:
    """54 tissues' log expression at m unevenly spaced exon junctions, and their splice forms.

    Each minor form lowers its own three neighbouring junctions by 1.2. Each tissue has an offset
    with a standard deviation of 3, which dwarfs that.
    """
    rng = np.random.default_rng(seed)
    classes = np.repeat(np.arange(3), FORM_SIZES).clip(max=forms - 1)
    shapes = np.tile(8 + rng.normal(size=m), (3, 1))
    for form, start in enumerate((rng.integers(m // 2 - 2), rng.integers(m // 2, m - 2)), 1):
        shapes[form, start : start + 3] -= 1.2
    values = shapes[classes] + 3 * rng.normal(size=(54, 1)) + noise * rng.normal(size=(54, m))
    return tfc.Curves(values, grid=rng.lognormal(size=m).cumsum()), classes


def genes(count: int) -> list[tuple[tfc.Curves, np.ndarray]]:
    """Of 12 to 28 junctions and one to three forms, with noise from 0.2 to 0.5."""
    rng = np.random.default_rng(0)
    sizes, noises = rng.integers(12, 29, count), rng.uniform(0.2, 0.5, count)
    return [gene(seed, sizes[seed], 1 + seed % 3, noises[seed]) for seed in range(count)]


def compare_with_a_loop(
    sets: list[tfc.Curves], results: tfc.ManyResults, seconds: float, looped: int
) -> None:
    tfc.fit(sets[0], MODEL, **SETTINGS | {"warmup": 0, "draws": 1})  # the imports are not timed
    began, rows = time.perf_counter(), []
    for at, curves in enumerate(sets[:looped]):
        posterior, row = tfc.fit(curves, MODEL, **SETTINGS), results.table.iloc[at]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--genes", type=int, default=1000)
    parser.add_argument("--looped", type=int, default=30, help="how many the loop fits; 0 for none")
    parser.add_argument("--draws", type=int, default=SETTINGS["draws"])
    options = parser.parse_args()
    SETTINGS["draws"] = options.draws
    warnings.simplefilter("ignore", tfc.Notice)
    sets, classes = map(list, zip(*genes(options.genes), strict=True))
    began = time.perf_counter()
    results = tfc.fit_many(sets, MODEL, **SETTINGS)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    scores = list(map(adjusted_rand_score, classes, results.labels.values()))
    print(f"fit_many: {len(sets):,} genes in {seconds:.0f} s and {peak / 1e9:.2f} GB.")
    print(f"  mean ARI against the planted forms: {np.mean(scores):.3f}")
    print(f"  R-hat above 1.05: {(results.table['rhat'] > 1.05).mean():.1%}")
    if options.looped:
        compare_with_a_loop(sets, results, seconds, options.looped)


if __name__ == "__main__":
    main()

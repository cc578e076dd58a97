"""Sections 6.6 and 6.7: yeast gene expression, and weather with a spatial offset."""

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import adjusted_rand_score
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark.page import print_header, print_row
from scripts.studies.paper.scoring import mean_scores
from scripts.studies.request import Request

WAVELET = tfc.WaveletMixture(besov=True, scaling="empirical")
SPLINE = tfc.SplineMixture(knots=4)
RUN = {"chains": 4, "warmup": 300, "draws": 200}


def yeast(request: Request) -> None:
    curves = tfc.read_curves(request.data / "yeast_alpha.csv")
    phases = pd.read_csv(request.data / "yeast_alpha.meta.csv")["label"]
    posterior = request.fit(curves, WAVELET, **RUN)
    _describe("Wavelets", posterior, phases)
    _describe("Splines", request.fit(curves, SPLINE, **RUN), phases)
    p_values = posterior.estimates["normality"]
    print(f"Residual p below 0.05: {(p_values[~p_values.isnan()] < 0.05).double().mean():.1%}")
    best = posterior.ranked_partitions()[:3]
    print("Best scores:", "; ".join(f"{p.score:.0f} with {p.n_clusters} clusters" for p in best))

    eight = posterior.partition("binder", n_clusters=8)
    traces = request.fit(curves, WAVELET, **RUN | {"warmup": 0, "draws": 300}, init=eight).traces
    for sweep in (0, traces["n_clusters"].shape[1] - 1):
        count, value = (
            traces[name][:, sweep].double().mean() for name in ("n_clusters", "log_posterior")
        )
        print(
            f"From 8 clusters, sweep {sweep + 1}: {count:.0f} clusters, log posterior {value:.0f}"
        )
    _follow_up(curves.values, eight, request)


def weather(request: Request) -> None:
    for name in ("canadian_precipitation", "canadian_temperature"):
        places = request.data / f"{name}.meta.csv"
        curves, regions = (
            tfc.read_curves(request.data / f"{name}.csv", coords=places),
            pd.read_csv(places)["label"],
        )
        for has_offset in (False, True):
            model = tfc.WaveletMixture(besov=True, scaling="empirical", spatial=has_offset)
            posterior = request.fit(curves, model)
            _describe(f"{name}, spatial={has_offset}", posterior, regions)
        reach, variance = (posterior.traces[f"spatial_{each}"] for each in ("range", "variance"))
        print("  range in km, 5%, 50%, 95%:", np.quantile(reach, [0.05, 0.5, 0.95]).round(-1))
        print(f"  median standard deviation of the offset: {variance.median().sqrt():.2f}")


def _describe(name: str, posterior: tfc.Posterior, classes: pd.Series) -> None:
    score = adjusted_rand_score(classes, posterior.labels)
    print(f"{name}: ARI {score:.2f}.", *posterior.model.remarks(), f"\n{posterior}", flush=True)


def _follow_up(values: Tensor, labels: Tensor, request: Request) -> None:
    """Data simulated from these clusters' means and variances."""
    clusters = [values[labels == k] for k in range(int(labels.max()) + 1)]
    means = torch.stack([members.nanmean(0) for members in clusters]).nan_to_num(0.0)
    spread = torch.stack(
        [(own - mean).square().nanmean().sqrt() for own, mean in zip(clusters, means, strict=True)]
    )
    noise = torch.randn(request.count(5), *values.shape, generator=torch.Generator().manual_seed(0))
    data = means[labels] + spread[labels, None] * noise
    print("Sizes:", labels.bincount().tolist(), "\n")
    costs = ((data[:, :, None] - means) / spread[:, None]).square().sum(-1) / 2
    costs += values.shape[1] * spread.log() - labels.bincount().log()
    print_header("Model", "Clusters", "Misclassified, %")
    print_row("The true parameters", 8, f"{mean_scores(labels, costs.argmin(-1))[1]:.1f}")
    for model, theirs in ((WAVELET, (8.21, 5.38)), (SPLINE, (5.96, 36.42))):
        count, wrong = mean_scores(
            labels, (request.fit(each, model, **RUN).labels for each in data)
        )
        print_row(type(model).__name__, f"{count:.1f} ({theirs[0]})", f"{wrong:.1f} ({theirs[1]})")

"""Tables 1 to 4: the shifted Doppler signals."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark.page import print_header, print_row
from scripts.studies.paper.scoring import mean_scores
from scripts.studies.request import Request

NOISES, MISSING = (0.1, 0.06, 0.02), (0.0, 0.1, 0.2, 0.3)
MODEL = tfc.WaveletMixture(noise="shared", besov=True, scaling="empirical")
RUN = {"chains": 3, "warmup": 100, "draws": 50, "progress": False}

# By noise: the paper's numbers of clusters, then its percentages misclassified.
PAPER_1 = [
    ((8.4, 7.9, 6.5, 5.5), (10.5, 14.5, 20.0, 26.1)),
    ((9.1, 8.9, 8.4, 7.5), (8.3, 9.8, 12.2, 17.4)),
    ((9.1, 9.1, 8.7, 8.1), (3.1, 5.2, 7.5, 10.5)),
]
PAPER_2 = [
    ((7.3, 6.8, 5.2, 4.8), (18.4, 22.5, 24.9, 36.3)),
    ((9.5, 8.9, 7.5, 6.3), (11.5, 16.1, 20.4, 27.4)),
    ((9.1, 8.6, 7.6, 6.9), (4.0, 7.4, 11.0, 17.0)),
]
PAPER_3 = {
    1.75: (16.78, 13.24, 9.53, 12.63, 15.95),
    1.85: (14.07, 12.64, 3.79, 5.98, 14.47),
    1.90: (14.52, 10.80, 0.0, 6.44, 13.74),
    1.95: (19.45, 17.98, 15.84, 12.17, 15.61),
}
PAPER_4 = {"(a) mean level": (7.0, 12.2), "(b) shape": (13.5, 14.1), "(c) both": (4.6, 10.5)}


def table_1(request: Request) -> None:
    def cluster(data: list[tfc.Curves]) -> Iterable[Tensor]:
        return tfc.fit_many(data, MODEL, **request.settings(**RUN)).labels.values()

    _by_noise_and_gaps(cluster, request.count(20), PAPER_1)


def table_2(request: Request) -> None:
    def cluster(data: list[tfc.Curves]) -> Iterable[Tensor]:
        return [request.fit(curves, tfc.SplineMixture(knots=20), **RUN).labels for curves in data]

    _by_noise_and_gaps(cluster, request.count(5), PAPER_2)


def table_3(request: Request) -> None:
    curves, exponents = tfc.doppler_curves()[0], (1.0, 1.1, 1.2, 1.3, 1.4)

    def fitted(besov: tfc.Besov, seed: int = 0) -> tfc.Posterior:
        return request.fit(curves, replace(MODEL, besov=besov), warmup=300, draws=128, seed=seed)

    def compared(posterior: tfc.Posterior) -> str:
        factor = reference.bayes_factor(posterior)
        return f"{2 * factor.log:.1f} ± {2 * factor.error:.1f}"

    reference = fitted(tfc.Besov(1.9, 1.2), seed=1)
    print_header("a", *(f"b = {b}" for b in exponents))
    for a, theirs in PAPER_3.items():
        ours = [compared(fitted(tfc.Besov(a, b))) for b in exponents]
        print_row(str(a), *(f"{own} ({paper})" for own, paper in zip(ours, theirs, strict=True)))
    free = fitted(tfc.Besov())
    print("\nFitted:", *free.model.remarks(), "Against it:", compared(free))


def table_4(request: Request) -> None:
    shapes = tfc.doppler_curves(noise=1e-9)[0].values[[1, 3, 5]]
    shapes, levels = shapes - shapes.mean(1, keepdim=True), torch.tensor([[-0.5], [0.0], [0.5]])
    classes, generator = torch.arange(15) // 5, torch.Generator().manual_seed(0)
    print_header("Classes differ in", "σ", "Empirical prior", "Diffuse prior")
    for noise, (name, theirs) in itertools.product((1.0, 0.1), PAPER_4.items()):
        offsets = ("shape" not in name) * noise * levels
        signals = (shapes[:1] if "level" in name else shapes) + offsets
        data = signals[classes] + noise * torch.randn(
            request.count(50), 15, 128, generator=generator
        )
        runs = [
            tfc.fit_many(data, replace(MODEL, scaling=kind), **request.settings(**RUN))
            for kind in ("empirical", "diffuse")
        ]
        ours = [mean_scores(classes, run.labels.values())[1] for run in runs]
        print_row(
            name,
            str(noise),
            *(f"{own:.1f} ({paper})" for own, paper in zip(ours, theirs, strict=True)),
        )


def simulated(noise: float, missing: float, seed: int) -> tuple[tfc.Curves, Tensor]:
    curves, classes = tfc.doppler_curves(noise=noise, seed=seed)
    dropped = torch.rand(curves.values.shape, generator=torch.Generator().manual_seed(10**6 + seed))
    return tfc.Curves(curves.values.masked_fill(dropped < missing, torch.nan), curves.grid), classes


def _by_noise_and_gaps(
    cluster: Callable[[list[tfc.Curves]], Iterable[Tensor]], sets: int, paper: list
) -> None:
    print_header("σ", "Missing", "Clusters", "Misclassified, %")
    seeds = itertools.count()
    for noise, theirs in zip(NOISES, paper, strict=True):
        for missing, paper_count, paper_wrong in zip(MISSING, *theirs, strict=True):
            data, classes = zip(
                *(simulated(noise, missing, next(seeds)) for _ in range(sets)), strict=True
            )
            count, wrong = mean_scores(classes[0], cluster(list(data)))
            print_row(
                str(noise),
                f"{missing:.0%}",
                f"{count:.1f} ({paper_count})",
                f"{wrong:.2f} ({paper_wrong})",
            )

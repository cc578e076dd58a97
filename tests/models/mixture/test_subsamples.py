"""Warm-up on subsamples, which are shrunk here so that a few thousand curves count as many."""

import numpy as np
import pytest
import torch

import torchfclust as tfc
from scripts.benchmark.size import scale
from torchfclust import random
from torchfclust.interface import Problem
from torchfclust.models.mixture import subsamples
from torchfclust.posterior.partitions import adjusted_rand
from torchfclust.runner import intake
from torchfclust.runner.settings import RunSettings
from torchfclust.runner.warmup.starts import start_labels

CPU, N, CHAINS = torch.device("cpu"), 4000, 3
CLASSES = torch.arange(N) % 5
WAVES = np.sin(np.outer(np.arange(1, 7), np.linspace(0, np.pi, 16)))


@pytest.fixture(autouse=True)
def small_subsamples(monkeypatch):
    monkeypatch.setattr(subsamples, "_FIRST_SIZE", 200)


def planted(classes=CLASSES, gaps=False):
    rng = np.random.default_rng(0)
    values = 2 * WAVES[classes] + 0.3 * rng.normal(size=(len(classes), WAVES.shape[1]))
    values[::50, 3] += np.nan if gaps else 0
    return tfc.Curves(values)


def warmed(curves, model, labels=None):
    model, generator = model.resolve(curves), random.seeded(0)
    if labels is None:
        labels = start_labels("spread", curves, CHAINS, generator)
    problem = Problem(curves, model, model.calibrate(curves))
    return model.warm_start(problem, labels, problem.bind(CPU, torch.float32), generator)


@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize(
    "model",
    [tfc.WaveletMixture(), tfc.WaveletMixture(noise="coefficient"), tfc.SubspaceMixture()],
    ids=["wavelet", "coefficient noise", "subspace"],
)
def test_every_kind_of_start_reaches_the_planted_classes(model, gaps):
    labels = warmed(planted(gaps=gaps), model)
    agreement = adjusted_rand(CLASSES, labels)
    assert agreement.median() > 0.995
    assert agreement.min() > 0.9  # the posterior of a small subsample allows a spare cluster
    assert all(own.bincount().all() for own in labels)


def test_the_labels_depend_on_the_generator_alone():
    noise = tfc.Curves(np.random.default_rng(0).normal(size=(N, 4)) ** 3)
    first, again = (warmed(noise, tfc.WaveletMixture()) for _ in range(2))
    assert torch.equal(first, again)
    assert adjusted_rand(first[0], first[1:]).max() < 0.95, "the chains are copies of each other"


@pytest.mark.parametrize(
    ("n", "model"),
    [(799, tfc.WaveletMixture()), (N, tfc.WaveletMixture(offsets=True)), (N, tfc.SplineMixture())],
    ids=["small data", "offsets", "splines"],
)
def test_other_fits_keep_their_start(n, model):
    labels = torch.zeros(CHAINS, n, dtype=torch.long)
    assert warmed(planted(CLASSES[:n]), model, labels) is labels


def test_a_rare_class_that_the_subsamples_miss_is_found_on_all_the_curves():
    unseen = torch.randperm(N, generator=random.seeded(0))[-6:]
    classes = CLASSES.index_fill(0, unseen, 5)
    curves, one_cluster = planted(classes), torch.zeros(CHAINS, N, dtype=torch.long)
    start = warmed(curves, tfc.WaveletMixture(), one_cluster)

    def has_the_class(labels):
        return ((labels == labels[:, unseen[:1]]) == (classes == 5)).all(1)

    assert not has_the_class(start).any()
    settings = RunSettings(chains=CHAINS, init=start, warmup=60, device="cpu")
    run = intake.prepare(curves, tfc.WaveletMixture(), settings)
    run.attach(CPU)
    run.advance(settings.warmup)
    assert has_the_class(run.state["labels"]).all()


def test_the_benchmark_tells_whether_a_default_fit_finds_the_planted_classes():
    size = scale.Size(1000, 64, CHAINS)
    assert scale.fit_by_default(size, {"warmup": 20, "draws": 5}).agreement > 0.999

"""With no model and no settings."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.benchmark.real.sets import LABELLED_SETS
from tests.support.marks import long_case
from tests.support.simulations import punctured, quick_fit, smooth_curves
from torchfclust.api.choice import choose_model

DOPPLER, CLASSES = tfc.doppler_curves()


def default_fit(values):
    return quick_fit(values, chains=8, warmup=100, draws=80)


@pytest.mark.parametrize("missing", [0, long_case(0.15)])
def test_doppler_classes(missing):
    posterior = default_fit(punctured(DOPPLER.values.numpy(), missing))
    assert isinstance(posterior.model, tfc.WaveletMixture)
    assert "white noise alone" in posterior.reason
    assert adjusted_rand_score(CLASSES, posterior.labels) == 1


@pytest.mark.parametrize("shape", [(30, 64), (200, 128), long_case((1000, 16))])
def test_pure_noise_is_one_cluster(shape):
    assert default_fit(np.random.default_rng(0).normal(size=shape)).n_clusters == 1


@pytest.mark.parametrize(
    ("n", "length_scale", "noise", "missing"),
    [
        (50, 0.1, 0.1, 0),
        (200, 0.2, 0, 0),
        long_case(200, 0.05, 0.3, 0),
        long_case(200, 0.2, 0.05, 0.3),
        long_case(3000, 0.3, 0.01, 0),
    ],
)
def test_one_gaussian_process_is_one_cluster(n, length_scale, noise, missing):
    values = smooth_curves(n, length_scale, noise)
    values[::2] = punctured(values[::2], missing)
    posterior = default_fit(values)
    assert isinstance(posterior.model, tfc.SubspaceMixture)
    assert posterior.n_clusters == 1


def test_the_subspace_grows_to_keep_many_classes_apart():
    classes = np.arange(480) % 12
    values = 2 * smooth_curves(12, 0.1, 0, seed=1)[classes] + smooth_curves(480, noise=0.2)
    assert adjusted_rand_score(classes, default_fit(values).labels) > 0.98


def test_a_small_bump_under_large_smooth_variation():
    classes, t = np.arange(200) % 2, np.linspace(0, 1, 64)
    values = smooth_curves(200) + classes[:, None] * 0.8 * np.exp(-0.5 * ((t - 0.6) / 0.03) ** 2)
    assert adjusted_rand_score(classes, default_fit(values).labels) > 0.98


def test_classes_that_differ_only_in_texture():
    classes = np.arange(200) % 2
    rough = np.random.default_rng(1).normal(size=(200, 64)) * np.where(classes, 0.4, 0.1)[:, None]
    posterior = default_fit(smooth_curves(200, 0.4, 0) + rough)
    assert adjusted_rand_score(classes, posterior.labels) > 0.95


def test_a_wild_curve_does_not_hide_the_classes():
    classes = np.arange(150) % 3
    values = 3 * smooth_curves(3, 0.1, 0, seed=1)[classes] + smooth_curves(150)
    values[0, 10] = 1e6
    labels = default_fit(values).labels
    assert adjusted_rand_score(classes[1:], labels[1:]) == 1
    assert (labels == labels[0]).sum() == 1


@pytest.mark.parametrize(
    "values", [DOPPLER.values.numpy(), smooth_curves(100)], ids=["white", "smooth"]
)
def test_the_choice_does_not_depend_on_units(values):
    choice = choose_model(tfc.Curves(values))
    for factor, shift in ((1e-6, 0), (1e6, 0), (1, 1e4)):
        assert choose_model(tfc.Curves(values * factor + shift)) == choice


@pytest.mark.filterwarnings("ignore::torchfclust.Notice")
@pytest.mark.parametrize(
    "lengths", [{"warmup": 100, "draws": 80}, long_case({})], ids=["short chains", "no settings"]
)
def test_the_labelled_sets(lengths, real_data):
    scores, ratios = [], []
    for name in LABELLED_SETS:
        classes = pd.read_csv(real_data(f"{name}.meta.csv"))["label"]
        posterior = tfc.fit(tfc.read_curves(real_data(f"{name}.csv")), progress=False, **lengths)
        scores.append(adjusted_rand_score(classes, posterior.labels))
        ratios.append(posterior.n_clusters / classes.nunique())
    assert np.mean(scores) >= 0.35
    assert np.median(ratios) <= 2

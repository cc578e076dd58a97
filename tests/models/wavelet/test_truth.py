"""The wavelet mixture with its default priors, against the truth behind planted curves."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from tests.models.wavelet.planted import SHAPES, in_white_noise, on_a_lattice
from tests.support.marks import long_case
from tests.support.simulations import punctured, quick_fit
from torchfclust.runner import intake
from torchfclust.runner.settings import RunSettings


def inside(truth, lower, upper):
    return (lower.numpy() < truth) & (truth < upper.numpy())


def coverage(shape, classes, seeds, missing=0.0):
    """Of the mean curves by the credible bands, and of new curves by the predictive ones."""
    credible, predictive = [], []
    for seed in range(seeds):
        means, labels, values, new = in_white_noise(shape, classes, 60, seed)
        posterior = quick_fit(punctured(values, missing, seed), tfc.WaveletMixture(), seed=seed)
        order = posterior.labels[:classes]
        assert order.unique().numel() == classes
        bands, rows = posterior.cluster_curves(), order[labels]
        credible.append(inside(means, bands.lower[order], bands.upper[order]))
        predictive.append(inside(new, bands.predictive_lower[rows], bands.predictive_upper[rows]))
    return np.mean(credible), np.mean(predictive)


@pytest.mark.parametrize(
    ("shape", "classes", "seeds"),
    [
        ("smooth", 1, 3),
        ("smooth", 2, 3),
        *(long_case(shape, classes, 10) for shape in SHAPES for classes in range(1, 6)),
    ],
)
def test_bands_cover(shape, classes, seeds):
    assert all(0.90 <= share <= 0.98 for share in coverage(shape, classes, seeds))


def test_bands_cover_with_gaps():
    assert all(0.90 <= share <= 0.98 for share in coverage("smooth", 2, 3, missing=0.2))


@pytest.mark.parametrize("seeds", [1, long_case(10)])
@pytest.mark.parametrize("noise", ["shared", "cluster"])
def test_a_new_curve_with_a_spike_is_in_a_new_cluster(noise, seeds):
    for seed in range(seeds):
        _, _, values, new = in_white_noise("smooth", 2, 60, seed)
        new[0, 40] += 20 * 0.2
        posterior = quick_fit(values, tfc.WaveletMixture(noise=noise), seed=seed)
        spiked, plain = posterior.predict_proba(new[:2])[:, -1]
        assert spiked > 0.9 > 0.01 > plain


@pytest.mark.parametrize("seeds", [1, long_case(10)])
def test_a_few_far_curves_among_many_call_for_double_precision(seeds):
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=(12_000, 16))
        values[rng.choice(12_000, 6, replace=False)] += 1e4
        settings = RunSettings(chains=1, device="cpu")
        run = intake.prepare(tfc.Curves(values), tfc.WaveletMixture(), settings)
        assert run.settings.dtype == "float64"


@pytest.mark.parametrize(("levels", "m", "share"), [(2, 64, 0.01), (5, 32, 0.05)])
def test_ties_in_discrete_curves_make_no_clusters(levels, m, share):
    values, labels = on_a_lattice(levels, m, share, seed=0)
    assert adjusted_rand_score(labels, quick_fit(values, tfc.WaveletMixture()).labels) > 0.95


def test_each_cluster_has_its_noise_variance():
    spread = np.repeat([0.1, 0.4], [35, 25])
    values = 10 * spread[:, None] + spread[:, None] * np.random.default_rng(0).normal(size=(60, 64))
    found = quick_fit(values, tfc.WaveletMixture()).estimates["noise_variance"]
    assert found.numpy() == pytest.approx([0.01, 0.16], rel=0.15)

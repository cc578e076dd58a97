"""Bands, denoised and imputed curves, and predictions, against the truth behind the data."""

import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.marks import long_case
from tests.support.samplers import bind
from tests.support.simulations import (
    PARTITION_MODELS,
    punctured,
    quick_fit,
    smooth_curves,
    three_waves,
)
from torchfclust import random

CLASSES = torch.arange(60) % 4


def coverage(model, truths):
    """Of the credible and the predictive bands, over (curves, class means, more curves)."""
    credible, predictive = [], []
    for values, means, fresh in truths:
        posterior = quick_fit(values, model, chains=16, warmup=12, draws=16, init=CLASSES)
        bands = posterior.cluster_curves(labels=CLASSES)
        credible.append((bands.lower < means) & (means < bands.upper))
        lower, upper = bands.predictive_lower[CLASSES], bands.predictive_upper[CLASSES]
        predictive.append((lower < fresh) & (fresh < upper))
    return [float(torch.stack(hits).double().mean()) for hits in (credible, predictive)]


@pytest.mark.parametrize("noise", ["cluster", long_case("shared"), long_case("coefficient")])
def test_wavelet_bands_cover_draws_from_the_model(noise):
    model = tfc.WaveletMixture(
        noise=noise,
        slab_scale=tfc.InverseGamma(4.0, 30.0),
        noise_prior=tfc.InverseGamma(4.0, 1.0),
        standardize=False,
    )
    sampler, generator = bind(model, np.ones((60, 64))), random.seeded(0)
    state, slots = sampler.simulate_state(12, generator), CLASSES.expand(12, -1)
    means, values = sampler.draw_cluster_curves(state, slots, generator)
    _, fresh = sampler.draw_cluster_curves(state, slots, generator)
    for share in coverage(model, zip(values, means[:, :4], fresh, strict=True)):
        assert 0.92 <= share <= 0.98


@pytest.mark.long
def test_subspace_bands_cover_gaussian_clusters_in_a_subspace():
    def truth(seed):
        rng, shapes = np.random.default_rng(seed), smooth_curves(3, 0.05, 0, seed=seed)
        centers, roots = 8 * rng.normal(size=(4, 3)), 0.6 * rng.normal(size=(4, 3, 3))
        scores = centers[CLASSES] + (roots[CLASSES] @ rng.normal(size=(2, 60, 3, 1)))[..., 0]
        values, fresh = torch.tensor(scores @ shapes + 0.5 * rng.normal(size=(2, 60, 64)))
        return values, torch.tensor(centers @ shapes), fresh

    for share in coverage(tfc.SubspaceMixture(), map(truth, range(24))):
        assert 0.92 <= share <= 0.98


@pytest.fixture(scope="module", params=PARTITION_MODELS)
def fitted(request):
    values = punctured(three_waves(n=90, m=32)[0], 0.1)
    return quick_fit(tfc.Curves(values, grid=np.arange(32) / 2), PARTITION_MODELS[request.param])


def test_denoised_and_imputed_curves_are_near_the_truth(fitted):
    truth, missing = torch.tensor(three_waves(90, 32, noise=0)[0]), fitted.curves.values.isnan()
    assert (fitted.denoised() - truth).square().mean().sqrt() < 0.1  # the noise is 0.2
    imputed = fitted.imputed()
    assert (imputed - truth)[missing].square().mean().sqrt() < 0.12
    assert torch.equal(imputed[~missing], fitted.curves.values[~missing])


def test_new_curves_go_to_their_class_even_when_half_observed(fitted):
    values, classes = three_waves(n=12, m=32, seed=5)
    values[6:, 16:] = np.nan
    probabilities = fitted.predict_proba(values)
    torch.testing.assert_close(probabilities.sum(1), torch.ones(12))
    assert probabilities[range(12), classes].min() > 0.9
    assert fitted.predict(values).tolist() == classes.tolist()


def test_a_strange_curve_opens_a_new_cluster(fitted):
    strange = 2 * np.cos(2 * np.pi * 7 * np.arange(32) / 32)
    assert fitted.predict(np.stack([strange, punctured(strange, 0.2)])).tolist() == [-1, -1]


def test_an_empty_curve_follows_the_cluster_sizes(fitted):
    probabilities = fitted.predict_proba(np.full((1, 32), np.nan))[0]
    torch.testing.assert_close(probabilities, torch.tensor([3, 2, 1, 0]) / 6, atol=0.03, rtol=0)


def test_new_curves_on_another_grid_are_refused(fitted):
    with pytest.raises(tfc.InputError, match="have 31 points, but the run's have 32"):
        fitted.predict(np.zeros((1, 31)))
    with pytest.raises(tfc.InputError, match="point '1' where the run has '0'"):
        fitted.predict(tfc.Curves(np.zeros((1, 32)), grid=np.arange(32) + 1))

"""The wavelet mixture's options find what is planted for them."""

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.benchmark.simulated.splice_genes import gene
from tests.support.samplers import bind
from tests.support.simulations import punctured, quick_fit, three_waves
from torchfclust import random
from torchfclust.models.wavelet.priors import preliminary
from torchfclust.models.wavelet.priors.empirical_bayes import fit_scaling_prior

OFFSETS = tfc.WaveletMixture(offsets=True)


@pytest.mark.parametrize(
    ("seed", "init", "missing"), [(0, "one", 0), (1, "random", 0), (2, "spread", 0.05)]
)
def test_three_splice_forms_under_large_offsets(seed, init, missing):
    curves, classes = gene(seed)
    curves = tfc.Curves(punctured(curves.values.numpy(), missing), grid=curves.grid)
    posterior = quick_fit(curves, OFFSETS, init=init, warmup=100)
    assert posterior.model.wavelet == "lifted"
    assert adjusted_rand_score(classes, posterior.labels) >= 0.95
    assert posterior.traces["noise"].mean() == pytest.approx(0.2, rel=0.1)
    assert (posterior.denoised() - curves.values).square().nanmean() < 0.2**2
    shifted = posterior.predict_proba(curves.values + 2)
    assert torch.equal(shifted[:, :-1].argmax(1), posterior.labels)
    # One curve of the first gene is about as likely to open a cluster as not.
    assert (shifted[:, -1] > 0.25).sum() <= 1


def test_a_named_wavelet_on_an_unequal_grid_gets_a_notice():
    with pytest.warns(tfc.Notice, match="unequally spaced"):
        tfc.WaveletMixture(wavelet="db2").resolve(gene(0)[0])


def test_stacked_sets_show_what_neither_does_alone():
    first, second = gene(0, 17, forms=2), gene(1, 12, forms=2)
    flipped = tfc.Curves(second[0].values.flip(0), grid=second[0].grid)
    posterior = quick_fit(tfc.stack([first[0], flipped]), OFFSETS, warmup=100)
    assert adjusted_rand_score(first[1] + 2 * second[1][::-1], posterior.labels) == 1
    assert posterior.estimates["offset"].shape == (54, 2)


@pytest.mark.parametrize("init", ["one", "random"])
def test_a_spatial_offset_is_told_from_the_clusters(init):
    (values, classes), rng = three_waves(n=90), np.random.default_rng(1)
    places = 100 * rng.random((90, 2))
    covariance = 4 * np.exp(-3 * np.linalg.norm(places[:, None] - places, axis=-1) / 60)
    field = rng.multivariate_normal(np.zeros(90), covariance)
    curves = tfc.Curves(values + field[:, None], coords=places)
    posterior = quick_fit(
        curves, tfc.WaveletMixture(spatial=True), init=init, warmup=100, draws=100
    )
    assert adjusted_rand_score(classes, posterior.labels) == 1
    assert np.corrcoef(posterior.estimates["spatial_offset"][:, 0], field)[0, 1] > 0.98
    for name, truth in (("spatial_range", 60), ("spatial_variance", 4)):
        low, high = np.quantile(posterior.traces[name], [0.01, 0.99])
        assert truth / 4 < low < truth < high < 6 * truth


def test_empirical_bayes_finds_the_besov_constants():
    planted = tfc.WaveletMixture(
        besov=tfc.Besov(1.2, 0.7, 3000, 3), noise_prior=1.0, standardize=False
    )
    sampler, generator = bind(planted, np.ones((2, 256))), random.seeded(0)
    state, pairs = sampler.simulate_state(300, generator), torch.zeros(300, 2).long()
    curves = tfc.Curves(sampler.draw_cluster_curves(state, pairs, generator)[1].flatten(0, 1))
    found = tfc.WaveletMixture(besov=True, standardize=False).resolve(curves).besov
    assert (found.a, found.b) == pytest.approx((1.2, 0.7), abs=0.1)
    assert (found.c1, found.c2) == pytest.approx((3000, 3), rel=0.3)
    partly = tfc.WaveletMixture(besov=tfc.Besov(a=2, c2=5), standardize=False).resolve(curves).besov
    assert (partly.a, partly.c2) == (2, 5)
    assert partly.c1 > found.c1


def test_the_empirical_scaling_prior_matches_its_moments():
    shape, rate = vars(fit_scaling_prior(torch.tensor([2.0, 5.0, 11.0]))).values()
    assert rate / (shape - 1) == pytest.approx(4)
    assert rate / (shape - 1) / (shape - 2) ** 0.5 == pytest.approx(3)


def test_gaps_with_offsets_need_white_noise():
    with pytest.raises(tfc.InputError, match="offsets cannot have gaps"):
        quick_fit(
            punctured(three_waves()[0], 0.1), tfc.WaveletMixture(offsets=True, noise="coefficient")
        )


def test_the_besov_constants_and_the_calibration_share_one_preliminary_fit(monkeypatch):
    fits = []
    monkeypatch.setattr(preliminary, "require_memory_to_estimate", lambda *size: fits.append(size))
    quick_fit(three_waves()[0], tfc.WaveletMixture(besov=True), warmup=1, engine="tensor")
    assert len(fits) == 1

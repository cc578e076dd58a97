import copy

import arviz
import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.simulations import quick_fit, three_waves
from torchfclust.posterior.estimate.search import point_estimate
from torchfclust.posterior.estimate.supported import estimate_of
from torchfclust.runner import history

VALUES, CLASSES = three_waves()


@pytest.fixture(scope="module")
def posterior():
    return quick_fit(VALUES, tfc.WaveletMixture(), draws=100)


def test_draws_and_similarity(posterior):
    labels = posterior.draws["labels"]
    assert (labels.shape, labels.dtype) == ((4, 100, 30), torch.int64)
    assert posterior.draws["log_posterior"].shape == (4, 100)
    together = (labels[..., None] == labels[..., None, :]).float().mean((0, 1))
    torch.testing.assert_close(posterior.similarity(), together)
    torch.testing.assert_close(posterior.similarity([4, 0]), together[[4, 0]][:, [4, 0]])


def test_summaries_agree_with_the_planted_classes(posterior):
    assert posterior.labels.tolist() == posterior.partition().tolist() == CLASSES.tolist()
    assert posterior.partition("binder", n_clusters=2).max() == 1
    assert posterior.membership().argmax(1).tolist() == CLASSES.tolist()
    assert posterior.n_clusters_distribution()[3] > 0.9
    assert posterior.credible_ball().upper.n_clusters == 3
    assert str(posterior).startswith("3 clusters, of 15, 10, 5 curves.")


def test_arviz_sees_the_same_traces(posterior):
    rhat = float(arviz.rhat(posterior.to_arviz(), var_names=["noise"])["noise"])
    assert rhat == pytest.approx(posterior.diagnostics.rhat["noise"])


def test_a_curve_in_doubt_is_no_cluster_but_an_outlier_is():
    draws = torch.tensor([0, 1, 2] * 10 + [0, 3]).repeat(90, 1)
    draws[:, -2] = torch.tensor([0] * 25 + [1] * 40 + [2] * 25)
    assert point_estimate(draws, "binder").max() == 4
    labels = estimate_of(draws).labels
    assert labels.bincount().tolist() == [11, 10, 10, 1]
    assert labels[-2] == labels[1]


@pytest.mark.parametrize("model", [tfc.WaveletMixture(), tfc.SubspaceMixture()])
def test_each_cluster_has_the_noise_variance_that_was_planted(model):
    waves, classes = three_waves(n=60, m=32, noise=0)
    deviations = np.array([0.1, 0.3, 0.2])
    noise = deviations[classes, None] * np.random.default_rng(0).normal(size=waves.shape)
    posterior = quick_fit(10 * (waves + noise), model)
    assert posterior.labels.tolist() == classes.tolist()
    found = posterior.estimates["noise_variance"].tolist()
    assert found == pytest.approx(100 * deviations**2, rel=0.25)


def test_a_curve_in_doubt_does_not_lend_its_cluster_the_noise_of_another(monkeypatch, posterior):
    by_curve = torch.tensor([1.0, 100.0, 4.0])[CLASSES]
    by_curve[0] = 0.6 * 1 + 0.4 * 100
    fresh = copy.copy(posterior)
    vars(fresh).pop("estimates", None)
    monkeypatch.setattr(fresh._sampler, "estimates", lambda _: {"curve_noise_variance": by_curve})
    assert fresh.estimates["noise_variance"].tolist() == [1, 100, 4]


def test_an_empty_curve_is_reported_and_follows_the_prior():
    values = np.vstack([VALUES, np.full(16, np.nan)])
    with pytest.warns(tfc.Notice, match="no observed point.*: 30"):
        membership = quick_fit(values, tfc.WaveletMixture(), chains=64, draws=40).membership()
    torch.testing.assert_close(membership[-1], torch.tensor([3, 2, 1]) / 6, atol=0.05, rtol=0)


def test_memory_for_draws_is_bounded(monkeypatch, posterior):
    monkeypatch.setattr(history, "_MOST_LABELS", 4 * 30 * 16)
    with pytest.warns(tfc.Notice, match="evenly spaced draws"):
        thinned = quick_fit(VALUES, tfc.WaveletMixture(), draws=100)
    assert thinned.thinning == 8
    expected = {name: draws[:, ::8] for name, draws in posterior.draws.items()}
    torch.testing.assert_close(thinned.draws, expected, rtol=0, atol=0)


@pytest.mark.long
def test_a_run_can_stop_once_converged():
    posterior = quick_fit(VALUES, chains=8, draws=5000, until_converged=True)
    assert posterior.n_draws < 5000
    assert posterior.diagnostics.converged


def test_real_chains_stuck_apart_with_the_same_number_of_clusters_are_flagged(monkeypatch):
    step = tfc.models.wavelet.sampler.WaveletSampler.step
    monkeypatch.setattr(
        tfc.models.wavelet.sampler.WaveletSampler,
        "step",
        lambda self, state, generator, **_: step(self, state, generator, split_merge=False),
    )
    corners = np.arange(80) % 4
    square = np.stack([corners % 2, corners // 2], 1).repeat(64, 1)
    values = square + 0.3 * np.random.default_rng(0).normal(size=square.shape)
    starts = np.stack([corners % 2, corners // 2] * 2)
    posterior = quick_fit(
        values, tfc.WaveletMixture(concentration=1e-9), init=starts, engine="tensor"
    )
    assert (posterior.draws["n_clusters"] == 2).all()
    assert not posterior.diagnostics.converged
    assert "The chains disagree" in posterior.diagnostics.verdict

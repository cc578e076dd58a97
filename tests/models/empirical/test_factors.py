"""Probabilistic PCA against dense conditioning."""

import numpy as np
import pytest
import torch

from tests.support.simulations import punctured, smooth_curves, three_waves
from torchfclust.models.empirical.factors import Factors
from torchfclust.models.subspace.observations import Observations


def test_gaps_follow_the_conditional_gaussian():
    values = smooth_curves(50, noise=0.3, m=12)
    factors = Factors.fit(torch.tensor(values), at_least=3)
    offset, directions, variances, noise, _ = (part.numpy() for part in factors)
    covariance = directions * (variances - noise) @ directions.T + noise * np.eye(12)
    to_scores = directions / variances**0.5
    gappy = torch.tensor(punctured(values[:5], 0.4))

    completed, uncertainty = factors.complete(gappy), factors.score_covariance(gappy.isnan())
    for row, curve in enumerate(gappy.numpy()):
        gap = np.isnan(curve)
        gain = covariance[:, ~gap] @ np.linalg.inv(covariance[~gap][:, ~gap])
        left = covariance - gain @ covariance[~gap]
        np.testing.assert_allclose(completed[row], offset + gain @ (curve - offset)[~gap])
        np.testing.assert_allclose(uncertainty[row], to_scores.T @ left @ to_scores, atol=1e-12)


def test_observations_give_back_the_posteriors_that_they_were_made_from():
    axes = torch.linalg.qr(torch.tensor(np.random.default_rng(0).normal(size=(3, 3)))).Q
    covariance = axes * torch.tensor([0.0, 0.3, 1.0]) @ axes.T
    mean = axes @ torch.tensor([2.0, -1.0, 0.0]).double()
    observations = Observations.from_posteriors(mean[None], covariance[None])
    zero, identity = torch.zeros(50_000, 1, 3).double(), torch.eye(3).double()
    points = observations.draw_points(zero, identity, torch.Generator().manual_seed(0))[:, 0]
    torch.testing.assert_close(points.mean(0), mean, atol=0.02, rtol=0)
    torch.testing.assert_close(points.T.cov(), covariance, atol=0.02, rtol=0)


@pytest.mark.parametrize("missing", [0, 0.2, 0.4])
def test_gaps_do_not_turn_noise_into_directions(missing):
    factors = Factors.fit(torch.tensor(punctured(three_waves(90, 32)[0], missing)), at_least=12)
    assert factors.signal_rank == 2

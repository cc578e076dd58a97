"""Single kernels against their laws."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from torchfclust import Gamma, kernels, random

DRAWS = 20_000


@pytest.mark.parametrize("shape", [0.001, 0.5, 30.0])
def test_log_gamma_does_not_underflow(shape):
    logs = random.log_gamma(torch.full((DRAWS,), shape), random.seeded(0))
    assert stats.kstest(logs, stats.loggamma(shape).cdf).pvalue > 1e-3


def test_categorical_follows_its_weights_and_never_picks_an_impossible_one():
    weights = torch.tensor([0.0, 0.2, 0.0, 0.5, 0.3, 0.0])
    drawn = random.categorical(weights.log().expand(DRAWS, -1) + 500, random.seeded(0))
    counts = drawn.bincount(minlength=6)
    assert counts[weights == 0].sum() == 0
    assert stats.chisquare(counts[weights > 0], DRAWS * np.array([0.2, 0.5, 0.3])).pvalue > 1e-3


@pytest.mark.parametrize("discount", [0.0, 0.4])
def test_concentration_matches_quadrature(discount):
    counts = torch.tensor([[20.0, 0, 7, 2, 0, 1]]).double().expand(DRAWS, -1)
    prior, generator, alpha = Gamma(1.5, 0.5), random.seeded(0), torch.ones(DRAWS).double()
    for _ in range(30):
        process = kernels.PitmanYorLaw(30, alpha, discount)
        alpha = kernels.draw_concentration(process, counts, prior, generator)
    grid = np.linspace(1e-9, 40, 20_001)
    openings = np.prod([grid + i * discount for i in (1, 2, 3)], axis=0)
    density = stats.gamma(1.5, scale=2).pdf(grid) * openings / special.poch(grid + 1, 29)
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert stats.kstest(alpha, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 1e-3


def test_anchors_find_a_small_group_far_more_often_than_chance():
    points = torch.randn(1000, 5, generator=random.seeded(0))
    points[:3] += 20
    first, _ = kernels.Anchors(points).draw(100, 100, random.seeded(1))
    assert (first < 3).double().mean() > 10 * 3 / 1000

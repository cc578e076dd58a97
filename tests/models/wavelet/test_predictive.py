"""A new cluster's density under noise="coefficient", against averaging over its variances."""

import numpy as np
import pytest
import torch
from scipy import special

import torchfclust as tfc
from tests.support.samplers import bind, run
from tests.support.simulations import three_waves


@pytest.mark.parametrize(("observed", "tolerance"), [(8, 0.1), (6, 1), (3, 2)])
def test_the_density_of_a_partly_observed_curve(observed, tolerance):
    prior = tfc.InverseGamma(2.0, 0.2)
    model = tfc.WaveletMixture(
        noise="coefficient", slab_scale=3.0, inclusion=1.0, noise_prior=prior, standardize=False
    )
    sampler = bind(model, three_waves(m=8)[0], dtype=torch.float64)
    curve = three_waves(m=8, seed=1)[0][:1]
    curve[:, observed:] = np.nan
    [found] = sampler.log_likelihoods([run(sampler, chains=1, sweeps=1)], tfc.Curves(curve))

    scale = float(sampler.units.scale)
    variances = 4 * prior.rate / np.random.default_rng(0).gamma(prior.shape, size=(50_000, 1, 8))
    impulses = sampler.basis.analyze(torch.eye(8).double()).numpy()[:observed]
    covariances, seen = impulses * variances @ impulses.T / scale**2, curve[0, :observed] / scale
    squares = seen @ np.linalg.inv(covariances) @ seen
    each = -(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2
    assert float(found[0, -1, 0]) == pytest.approx(
        special.logsumexp(each, b=1 / 50_000), abs=tolerance
    )

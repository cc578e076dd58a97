"""Scattering and threshold features, against what they are said to measure."""

import pytest
import torch

from torchfclust.features import filter_quantiles, scattering, threshold_shares


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def wave(cycles, phase=0.0, m=256):
    return torch.sin(2 * torch.pi * cycles * torch.arange(m, dtype=torch.float64) / m + phase)


def shares(values):
    return threshold_shares(values, filter_quantiles(noise(8, values.shape[1])).to(values))


FEATURES = pytest.mark.parametrize("features", [scattering, shares])


@FEATURES
def test_they_see_a_frequency_and_hardly_its_phase(features):
    one, shifted, faster = features(torch.stack([wave(16), wave(16, 2.0), wave(48)]))
    assert (one - shifted).norm() < 0.5 * (one - faster).norm()


@FEATURES
@pytest.mark.parametrize("m", [2, 3, 9, 100, 1000])
def test_a_curve_of_any_length_has_its_features_whatever_is_beside_it(features, m):
    values = noise(5, m)
    together = features(values)
    assert together.isfinite().all()
    torch.testing.assert_close(together[2:3], features(values[2:3]))


@FEATURES
def test_they_ignore_a_curves_level(features):
    torch.testing.assert_close(features(noise(3, 50) + 7), features(noise(3, 50)))


@FEATURES
def test_they_stay_on_the_curves_device(features):
    assert features(noise(3, 50).to("meta")).is_meta


def test_scattering_is_differentiable():
    assert torch.autograd.gradcheck(scattering, noise(2, 24).requires_grad_())


def test_scattering_says_in_which_quarter_a_burst_is():
    burst = wave(32) * (torch.arange(256) // 64 == 2)
    assert scattering(burst[None]).view(-1, 4).sum(0).argmax() == 2


def test_the_shares_above_quantiles_are_the_complements_of_those():
    values = noise(40, 200)
    by_quantile = threshold_shares(values, filter_quantiles(values)).mean(0).view(5, -1)
    expected = torch.tensor([0.9, 0.7, 0.5, 0.3, 0.1]).double()[:, None].expand_as(by_quantile)
    torch.testing.assert_close(by_quantile, expected, atol=0.01, rtol=0)

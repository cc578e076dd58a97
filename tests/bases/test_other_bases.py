import numpy as np
import pytest
import torch

from torchfclust.bases import LiftedBasis, SplineBasis, StackedBasis, WaveletBasis


def unequal_grid(m):
    return torch.tensor(np.random.default_rng(m).lognormal(sigma=2, size=m).cumsum())


@pytest.mark.parametrize("m", [1, 2, 3, 17, 32, 365])
def test_lifted_wavelets_are_orthonormal_and_a_line_needs_no_detail(m):
    grid, identity = unequal_grid(m), torch.eye(m).double()
    basis = LiftedBasis(grid)
    torch.testing.assert_close(basis.synthesize(basis.analyze(identity)), identity)
    torch.testing.assert_close(basis.analyze(1 + 0 * grid), m**0.5 * identity[0])
    assert basis.analyze(grid / grid[-1])[2:].abs().sum() < 1e-10
    assert basis.spans.shape == (m, 2)


def test_lifted_wavelets_are_local():
    basis = LiftedBasis(unequal_grid(128))
    finest = basis.synthesize(torch.eye(128).double())[basis.levels == 7].square()
    near = (torch.arange(128) - basis.spans[basis.levels == 7].mean(1, keepdim=True)).abs() < 6
    assert (finest * near).sum(1).min() > 0.95


def test_no_wavelet_spans_a_seam():
    basis = StackedBasis([WaveletBasis(6), LiftedBasis(unequal_grid(5))])
    step = torch.tensor([1.0] * 6 + [7.0] * 5).double()
    coefficients = basis.analyze(step)
    assert coefficients[basis.levels > 0].abs().max() < 1e-9
    torch.testing.assert_close(basis.synthesize(coefficients), step)


def test_splines_are_orthonormal_on_the_data_and_straight_beyond_it():
    x = unequal_grid(40).repeat_interleave(torch.arange(40) % 3 + 1)
    basis = SplineBasis.orthonormal_on(x, 7)
    torch.testing.assert_close(basis(x).T @ basis(x) / len(x), torch.eye(7).double())
    beyond = basis(x.max() + torch.arange(3.0))
    torch.testing.assert_close(beyond[0] + beyond[2], 2 * beyond[1])

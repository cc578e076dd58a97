import warnings

import numpy as np
import pytest
import pywt
import torch

from torchfclust.bases import WaveletBasis
from torchfclust.errors import InputError

WAVELETS = ["haar", "db2", "db7", "sym8", "coif3"]


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("wavelet", WAVELETS)
@pytest.mark.parametrize("length", [1, 2, 3, 7, 18, 96, 128, 365])
def test_square_and_orthonormal(wavelet, length):
    identity = torch.eye(length, dtype=torch.float64)
    matrix = WaveletBasis(length, wavelet).analyze(identity)
    torch.testing.assert_close(matrix @ matrix.T, identity, atol=1e-10, rtol=0)


@pytest.mark.parametrize("wavelet", WAVELETS)
@pytest.mark.parametrize("length", [128, 2048])
def test_equals_pywavelets_periodization(wavelet, length):
    curves = noise(3, length)
    with warnings.catch_warnings(action="ignore"):
        levels = pywt.wavedec(curves.numpy(), wavelet, "periodization", length.bit_length() - 1)
    basis = WaveletBasis(length, wavelet)
    np.testing.assert_allclose(basis.analyze(curves), np.hstack(levels), atol=1e-12)
    assert basis.level_sizes == [level.shape[1] for level in levels]


@pytest.mark.parametrize(("wavelet", "length"), [("haar", 257), ("sym8", 1027), ("db38", 600)])
def test_the_matrices_equal_the_convolutions_that_a_learned_filter_takes(wavelet, length):
    taps = torch.tensor(pywt.Wavelet(wavelet).rec_lo, dtype=torch.float64, requires_grad=True)
    fixed, learned = WaveletBasis(length, wavelet), WaveletBasis(length, taps)
    curves = noise(2, 3, length)
    torch.testing.assert_close(fixed.analyze(curves), learned.analyze(curves))
    torch.testing.assert_close(fixed.synthesize(curves), learned.synthesize(curves))


@pytest.mark.parametrize("length", [18, 365, 1027])
def test_a_constant_touches_only_the_first_coefficient(length):
    coefficients = WaveletBasis(length).analyze(torch.ones(length, dtype=torch.float64))
    assert coefficients[0] == pytest.approx(length**0.5)
    assert coefficients[1:].abs().max() < 1e-9


@pytest.mark.parametrize("wavelet", ["haar", "db2", "sym8"])
@pytest.mark.parametrize("length", [365, 2047, 16_384, 1_000_003])
def test_round_trip_keeps_energy_at_lengths_no_dense_matrix_could_serve(wavelet, length):
    basis, curves = WaveletBasis(length, wavelet), noise(2, 1, length)
    coefficients = basis.analyze(curves)
    torch.testing.assert_close(coefficients.norm(dim=-1), curves.norm(dim=-1))
    torch.testing.assert_close(basis.synthesize(coefficients), curves, atol=1e-9, rtol=0)


@pytest.mark.parametrize("length", [18, 1031])
def test_gradients(length):
    basis, curves = WaveletBasis(length, "db2"), noise(2, length).requires_grad_()
    assert torch.autograd.gradcheck(basis.analyze, curves, fast_mode=True)
    assert torch.autograd.gradcheck(basis.synthesize, curves, fast_mode=True)


@pytest.mark.parametrize("length", [18, 1031])
def test_keeps_dtype_and_device(length):
    basis = WaveletBasis(length)
    result = basis.synthesize(basis.analyze(torch.zeros(4, length, device="meta")))
    assert (result.device.type, result.dtype, result.shape) == ("meta", torch.float32, (4, length))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("nope", "unknown"), ("morl", "unknown"), ("bior2.2", "not orth"), ("dmey", "not orth")],
)
def test_unusable_wavelets_are_named(name, cause):
    with pytest.raises(InputError, match=cause):
        WaveletBasis(16, name)


def test_every_advertised_wavelet_is_accepted():
    for family in ["haar", "db", "sym", "coif"]:
        for name in pywt.wavelist(family):
            assert WaveletBasis(6, name).analyze(noise(6)).norm() == pytest.approx(noise(6).norm())


def test_wrong_length_is_refused():
    with pytest.raises(InputError, match=r"\(\.\.\., 16\)"):
        WaveletBasis(16).analyze(noise(3, 15))

"""The differentiable likelihood: its values, its gradients, and a wavelet learned from it."""

import numpy as np
import pytest
import pywt
import torch
from torch.func import functional_call

import torchfclust as tfc
from scripts.examples import learn_wavelet, train_encoder
from tests.models.wavelet import reference
from tests.support.samplers import FIVE_CURVES
from tests.support.simulations import quick_fit, three_waves
from torchfclust.posterior.partitions import adjusted_rand

CURVES, LABELS = torch.tensor(FIVE_CURVES), torch.tensor([0, 0, 1, 1, 0])
NOISES = ["cluster", "shared", "coefficient"]


@pytest.mark.parametrize("noise", NOISES)
def test_values_match_dense_densities(noise):
    likelihood = tfc.WaveletLikelihood(4, "haar", noise=noise, slab_scale=3.0, concentration=0.7)
    model = tfc.WaveletMixture(
        noise=noise, slab_scale=3.0, inclusion=1.0, noise_prior=tfc.InverseGamma(2, 1)
    )
    whole, head = (reference.log_likelihood(FIVE_CURVES[:n], model) for n in (5, 4))
    both = likelihood(CURVES, torch.stack([LABELS, 7 + 0 * LABELS]))
    np.testing.assert_allclose(both.detach(), [whole((0, 0, 1, 1, 0)), whole((0,) * 5)])

    seats = [weight / 4.7 * np.exp(whole((0, 0, 1, 1, k))) for k, weight in enumerate([2, 2, 0.7])]
    predictive = likelihood.log_predictive(CURVES[4:], CURVES[:4], LABELS[:4])
    assert predictive.item() == pytest.approx(np.log(sum(seats)) - head((0, 0, 1, 1)))


class Both(torch.nn.Module):
    def __init__(self, likelihood):
        super().__init__()
        self.likelihood = likelihood

    def forward(self, curves, new, included):
        labels = torch.stack([LABELS, torch.arange(5)])
        predictive = self.likelihood.log_predictive(new, curves, labels, included)
        return self.likelihood(curves, labels, included), predictive


@pytest.mark.parametrize("noise", NOISES)
def test_gradcheck(noise):
    module = Both(tfc.WaveletLikelihood(5, "db3", learn_wavelet=True, noise=noise))
    names, parameters = zip(*module.named_parameters(), strict=True)
    values = torch.rand(8, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    inputs = [
        part.detach().clone().requires_grad_()
        for part in (values[:5], values[5:7], values[7], *parameters)
    ]

    def function(*inputs):
        return functional_call(module, dict(zip(names, inputs[3:], strict=True)), inputs[:3])

    assert len(names) == 5
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert all(
        gradient.abs().sum() > 0
        for gradient in torch.autograd.grad(function(*inputs)[1].sum(), inputs)
    )


@pytest.mark.parametrize("name", ["db2", "db10", "sym8", "sym20", "coif3"])
def test_a_learned_wavelet_starts_at_its_name_and_stays_orthonormal(name):
    likelihood = tfc.WaveletLikelihood(18, name, learn_wavelet=True)
    np.testing.assert_allclose(likelihood.low_pass().detach(), pywt.Wavelet(name).rec_lo, atol=1e-6)
    likelihood.angles.data += torch.arange(len(likelihood.angles)) + 1
    matrix = tfc.WaveletBasis(18, likelihood.low_pass()).analyze(torch.eye(18).double())
    torch.testing.assert_close(matrix @ matrix.T, torch.eye(18).double(), atol=1e-12, rtol=0)


def test_a_learned_wavelet_beats_its_start_on_held_out_curves():
    start, learned, planted = learn_wavelet.held_out_scores(steps=40)
    assert learned - start > 0.8 * (planted - start) > 1


def test_the_settings_make_a_model_and_sweeps_find_the_classes(tmp_path, without_figures):
    values, classes = map(torch.tensor, three_waves())
    likelihood = tfc.WaveletLikelihood(
        16, "db2", learn_wavelet=True, noise_prior=tfc.InverseGamma(2, 0.1)
    )
    labels = likelihood.sweep(
        values, torch.zeros(4, 30).long(), torch.Generator().manual_seed(0), 40
    )
    assert adjusted_rand(classes, labels).median() == 1
    assert torch.equal(quick_fit(values, likelihood.model(), run_dir=tmp_path).labels, classes)
    assert tfc.load(tmp_path).model == likelihood.model()


def test_repeated_sweeps_keep_their_slots():
    """Slots that shrank with the clusters would bias their number downwards."""
    likelihood, values = tfc.WaveletLikelihood(16), torch.tensor(three_waves()[0])
    for labels in (torch.arange(30), torch.zeros(30).long()):
        likelihood.sweep(values, labels, torch.Generator())
    assert likelihood._slots == 30


def test_the_encoder_learns_to_reveal_the_classes(tmp_path):
    before, after = train_encoder.run(tmp_path, epochs=60)
    assert before < 0.5
    assert after > 0.9


@pytest.mark.parametrize(
    ("curves", "labels", "cause"),
    [
        (CURVES[:, :3], LABELS, r"shape \(n, 4\)"),
        (CURVES / 0, LABELS, "finite"),
        (CURVES, LABELS[:4], "labels must"),
    ],
)
def test_bad_input(curves, labels, cause):
    with pytest.raises(tfc.InputError, match=cause):
        tfc.WaveletLikelihood(4)(curves, labels)

"""The wavelet mixture's joint distribution, with every hyperprior on and most slots empty."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE
from tests.support.geweke import partition_summary, smallest_p_value
from tests.support.samplers import bind, with_gaps
from torchfclust import kernels
from torchfclust.kernels.allocation.slots import pick
from torchfclust.models.mixture import sampler as mixture
from torchfclust.models.wavelet import WaveletMixture
from torchfclust.priors import Beta, Gamma, InverseGamma

pytestmark = pytest.mark.exactness

MODEL = WaveletMixture(
    wavelet="db2",
    concentration=Gamma(2.0, 2.0),
    slab_scale=InverseGamma(3.0, 3.0),
    inclusion=Beta(2.0, 1.5),
    noise_prior=InverseGamma(3.0, 2.0),
)
COMPLETE = np.random.default_rng(0).normal(5.0, 2.0, (8, 6))
GAPS = with_gaps(COMPLETE, (0, 1), (0, 2), (0, 4), (3, 5), 6)


def geweke(model, values, chains=3000):
    sampler = bind(model, values)

    def summarize(state, data):
        first = state["labels"][:, :1]
        mean = pick(state["means"], first)[:, 0]
        variance = pick(state["variance"].expand_as(state["means"]), first)[:, 0]
        curve = sampler.units.standardize(data[:, 0])
        if values is GAPS and "imputed" in state:
            curve[:, [1, 2, 4]] = state["imputed"][:, :3].double()
        residual = sampler.basis.analyze(curve) - mean
        summary = partition_summary(state) | {
            "coarse slab": state["slab_scale"][:, 0],
            "fine slab": state["slab_scale"][:, -1],
            "inclusion": state["inclusion_log_odds"][:, -1],
            "included": state["included"].sum(1),
            "variance": variance[:, -1],
            "coarse mean": mean[:, 0],
            "mean over slab": (mean[:, -3:].square() / variance[:, -3:]).sum(1)
            / state["slab_scale"][:, -1],
            "misfit": (residual.square() / variance).sum(1),
        }
        if isinstance(model.concentration, Gamma):
            summary["concentration"] = state["concentration"]
        return summary

    return smallest_p_value(sampler, summarize, chains=chains)


@pytest.mark.parametrize("values", [COMPLETE, GAPS], ids=["complete", "gaps"])
@pytest.mark.parametrize("noise", ["cluster", "shared", "coefficient"])
def test_noise_models(noise, values):
    assert geweke(replace(MODEL, noise=noise), values) > PASS_ABOVE


@pytest.mark.parametrize(
    "settings",
    [
        {"partition": "pitman-yor", "discount": 0.3},
        {"partition": "finite", "concentration": 0.5, "expected_clusters": 3},
    ],
    ids=["pitman-yor", "finite"],
)
def test_partition_priors(settings):
    assert geweke(replace(MODEL, **settings), COMPLETE) > PASS_ABOVE


class TestPlantedBugs:
    @pytest.mark.parametrize("noise", ["cluster", "shared", "coefficient"])
    def test_slab_scale_that_counts_empty_slots(self, monkeypatch, noise):
        right = kernels.draw_slab_scale

        def wrong(levels, means, occupied, *rest):
            return right(levels, means * occupied[..., None], torch.ones_like(occupied), *rest)

        monkeypatch.setattr(kernels, "draw_slab_scale", wrong)
        assert geweke(replace(MODEL, noise=noise), GAPS, chains=700) < FAIL_BELOW

    @pytest.mark.parametrize("discount", [None, 0.3])
    def test_concentration_with_its_shape_off_by_one(self, monkeypatch, discount):
        def wrong(process, counts, prior, generator):
            shifted = Gamma(prior.shape + 1, prior.rate)
            return kernels.draw_concentration(process, counts, shifted, generator)

        monkeypatch.setattr(mixture, "draw_concentration", wrong)
        model = replace(MODEL, partition="pitman-yor", discount=discount) if discount else MODEL
        assert geweke(model, COMPLETE, chains=700) < FAIL_BELOW

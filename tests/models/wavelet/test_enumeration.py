"""The wavelet mixture against the exact posterior over the 52 partitions of five curves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from tests.models.wavelet import reference
from tests.support import enumeration
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, p_value, partitions
from tests.support.samplers import FIVE_CURVES, FIXED_MODEL, bind, run, with_gaps
from torchfclust.kernels import ClusterNoise
from torchfclust.kernels.allocation import features
from torchfclust.kernels.partition_priors import sticks
from torchfclust.kernels.split_merge.two_way import TwoWaySplit
from torchfclust.models.mixture import sampler as mixture
from torchfclust.models.wavelet.gaps import ColoredGaps, WhiteGaps
from torchfclust.priors import Gamma

pytestmark = pytest.mark.exactness

# The number of chains gives a test its power; the sweeps need only bring them to equilibrium.
SWEEPS = 20
NOISES = ["cluster", "shared", "coefficient"]
DATA = {
    "complete": FIVE_CURVES,
    "gaps": with_gaps(FIVE_CURVES, (0, 1), (3, 3)),
    "one long gap": with_gaps(FIVE_CURVES, (1, 0), (1, 1)),
    "an empty curve": with_gaps(FIVE_CURVES, 2, (0, 0), (0, 3), (4, 1)),
}


@cache
def log_likelihoods(model, data):
    function = reference.log_likelihood(DATA[data], model)
    return {labels: function(labels) for labels in partitions(5)}


def exact(model, data="complete", prior=None):
    prior = prior or enumeration.pitman_yor(model.concentration)
    return enumeration.exact_posterior(5, prior, log_likelihoods(model, data).get)


def agreement(model, data="complete", move=None, sweeps=SWEEPS, **options):
    state = run(bind(model, DATA[data]), move, sweeps=sweeps, **options)
    return p_value(state["labels"], exact(model, data))


def allocation_alone(sampler, state, generator):
    return sampler.step(state, generator, split_merge=False, recount=False)[0]


def split_merge_alone(sampler, state, generator):
    features = sampler.data.features(state["imputed"])
    state = state | sampler.draw_partition_and_included(state, features, generator)[0]
    return state | sampler.draw_atoms(state, generator)


@pytest.mark.parametrize("data", ["complete", "gaps", "one long gap"])
@pytest.mark.parametrize("noise", NOISES)
def test_whole_sweep(noise, data):
    assert agreement(replace(FIXED_MODEL, noise=noise), data) > PASS_ABOVE


@pytest.mark.parametrize("noise", ["cluster", "shared"])
def test_whole_sweep_with_an_empty_curve(noise):
    assert agreement(replace(FIXED_MODEL, noise=noise), "an empty curve") > PASS_ABOVE


def test_known_variance():
    assert agreement(replace(FIXED_MODEL, noise="shared", noise_prior=0.3)) > PASS_ABOVE


@pytest.mark.parametrize("data", ["complete", "gaps"])
@pytest.mark.parametrize("noise", NOISES)
def test_allocation_alone(noise, data, monkeypatch):
    # As on large data, where the sums follow the curves that move.
    monkeypatch.setattr(features, "_FEWEST_ROWS_TO_FUSE", 0)
    model = replace(FIXED_MODEL, noise=noise)
    assert agreement(model, data, allocation_alone, chains=2000, sweeps=120) > PASS_ABOVE


@pytest.mark.parametrize("proposals", [1, 5])
@pytest.mark.parametrize("noise", NOISES)
def test_split_merge_alone(noise, proposals, monkeypatch):
    monkeypatch.setattr(mixture, "_SLOTS_FOR_EACH_PROPOSAL", 1)
    monkeypatch.setattr(mixture, "_MOST_PROPOSALS", proposals)
    model = replace(FIXED_MODEL, noise=noise)
    assert (
        agreement(model, move=split_merge_alone, chains=2000, sweeps=80 // min(proposals, 2))
        > PASS_ABOVE
    )


@pytest.mark.parametrize(
    ("settings", "prior"),
    [
        ({"concentration": Gamma(2.0, 1.0)}, enumeration.with_gamma_concentration(2.0, 1.0)),
        ({"partition": "pitman-yor", "discount": 0.5}, enumeration.pitman_yor(1.0, 0.5)),
        (
            {"partition": "pitman-yor", "discount": 0.4, "concentration": Gamma(1.0, 1.0)},
            enumeration.with_gamma_concentration(1.0, 1.0, 0.4),
        ),
        (
            {"partition": "finite", "concentration": 0.7, "expected_clusters": 4},
            enumeration.finite_mixture(4, 0.7),
        ),
    ],
    ids=["dirichlet", "pitman-yor", "learned pitman-yor", "finite"],
)
def test_partition_priors(settings, prior):
    state = run(bind(replace(FIXED_MODEL, **settings), FIVE_CURVES), sweeps=SWEEPS)
    assert p_value(state["labels"], exact(FIXED_MODEL, prior=prior)) > PASS_ABOVE


def agreement_in_three_slots(monkeypatch, settings, prior):
    """With too few slots the sampler must follow the posterior given at most three clusters."""
    monkeypatch.setattr(mixture.MixtureSampler, "_slots_for", lambda self, clusters: 3)
    state = run(bind(replace(FIXED_MODEL, **settings), FIVE_CURVES), chains=8000, sweeps=SWEEPS)
    within = exact(FIXED_MODEL, prior=prior) * [max(labels) < 3 for labels in partitions(5)]
    return p_value(state["labels"], within / within.sum())


CROWDED_PRIORS = [
    ({"concentration": 4.0}, enumeration.pitman_yor(4.0)),
    ({"partition": "pitman-yor", "discount": 0.6}, enumeration.pitman_yor(1.0, 0.6)),
    ({"partition": "finite", "expected_clusters": 6}, enumeration.finite_mixture(6, 1.0)),
]


@pytest.mark.parametrize(("settings", "prior"), CROWDED_PRIORS, ids=["dp", "py", "finite"])
def test_running_short_of_slots_causes_no_bias(monkeypatch, settings, prior):
    assert agreement_in_three_slots(monkeypatch, settings, prior) > PASS_ABOVE


@pytest.mark.parametrize("noise", NOISES)
def test_log_joint_differences(noise):
    model = replace(FIXED_MODEL, noise=noise, inclusion=1.0)
    sampler = bind(model, FIVE_CURVES, dtype=torch.float64)
    state = sampler.init(torch.tensor(partitions(5)), torch.Generator())
    np.testing.assert_allclose(sampler.log_joint(state).softmax(0), exact(model), rtol=1e-8)


class TestPlantedBugs:
    def test_plain_truncation(self, monkeypatch):
        monkeypatch.setattr(sticks, "_rings_in_time", lambda weights, *_: weights.isfinite())
        assert agreement_in_three_slots(monkeypatch, *CROWDED_PRIORS[0]) < FAIL_BELOW

    @pytest.mark.parametrize("noise", ["cluster", "shared", "coefficient"])
    def test_no_proposal_probability(self, monkeypatch, noise):
        monkeypatch.setattr(TwoWaySplit, "log_probability", lambda *_: 0.0)
        assert agreement(replace(FIXED_MODEL, noise=noise)) < FAIL_BELOW

    def test_likelihood_without_its_normalizing_constant(self, monkeypatch):
        right = ClusterNoise.natural

        def wrong(means, variance):
            natural = right(means, variance)
            natural[..., -1:] += 2 * variance.log()
            return natural

        monkeypatch.setattr(ClusterNoise, "natural", staticmethod(wrong))
        assert agreement(FIXED_MODEL) < FAIL_BELOW

    def test_imputing_without_the_cluster_mean(self, monkeypatch):
        right = WhiteGaps.draw
        monkeypatch.setattr(
            WhiteGaps, "draw", lambda self, z, mean, *rest: right(self, z, 0 * mean, *rest)
        )
        assert agreement(FIXED_MODEL, "an empty curve") < FAIL_BELOW

    def test_gaps_without_their_determinant(self, monkeypatch):
        right = ColoredGaps.observed_fit
        monkeypatch.setattr(ColoredGaps, "observed_fit", lambda *args: (right(*args)[0], 0))
        model = replace(FIXED_MODEL, noise="coefficient", inclusion=1.0)
        assert agreement(model, "gaps", allocation_alone, chains=8000, sweeps=50) < FAIL_BELOW

"""The local-feature mixture's fused engine, against enumeration, Geweke's test and its twin."""

from dataclasses import replace

import numpy as np
import pytest
import pywt
import torch
from scipy import stats

import torchfclust as tfc
from tests.models.local.reference import complete_weights
from tests.models.local.test_exactness import (
    FIXED,
    FOUR,
    GAPPY,
    LEARNED,
    LONGER,
    TWO_POINTS_WITH_GAPS,
    VARIANCE,
    agreement,
    finest_level_agreement,
    summarize_with_residuals,
    weights_of,
    weights_with_gaps,
)
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE
from tests.support.geweke import smallest_p_value
from tests.support.samplers import FIVE_CURVES, bind
from tests.support.simulations import punctured, three_waves
from torchfclust import random
from torchfclust.interface import select_chains
from torchfclust.models.local.fused.sampler import FusedLocalSampler

pytestmark = pytest.mark.exactness

WAVES = three_waves(n=24, m=16)[0]


def as_it_is(fused):
    pass


def gibbs_alone(fused):
    fused.schedule = fused.schedule._replace(proposals=0)


def split_merge_alone(fused):
    fused.schedule = fused.schedule._replace(gibbs_passes=0)


def started(sampler, chains, seed=0):
    generator = random.seeded(seed)
    return sampler.init(torch.zeros(chains, sampler.n, dtype=torch.long), generator), generator


def drawn(model, values, change=as_it_is, chains=8000):
    """The sampler, and the state of independent chains after some scans from one cluster."""
    sampler = bind(model, values)
    fused = FusedLocalSampler(sampler)
    change(fused)
    return sampler, fused.sweep(*started(sampler, chains), scans=25)[0]


@pytest.mark.parametrize("change", [as_it_is, gibbs_alone, split_merge_alone])
def test_enumeration(change):
    assert agreement(*drawn(FIXED, FIVE_CURVES, change), weights_of(FIVE_CURVES)) > PASS_ABOVE


def test_values_far_out_in_every_candidates_tail():
    """Their weights underflow unless they are rescaled."""
    model = replace(FIXED, slab_scale=1e-3, inclusion=0.5, concentration=3.0)
    details = np.array([3.0, 4.0, -3.5, -5.0, 0.1])
    values = np.outer(details, [1, -1]) / np.sqrt(2)
    weights = complete_weights(details, 3.0, 0.5, 1e-3, VARIANCE)
    assert agreement(*drawn(model, values, gibbs_alone), [weights]) > PASS_ABOVE


def test_an_inclusion_of_one():
    weights = complete_weights(pywt.wavedec(FIVE_CURVES, "haar")[1][:, 0], 1.5, 1.0, 6, VARIANCE)
    assert agreement(*drawn(replace(FIXED, inclusion=9.0), FIVE_CURVES), [weights]) > PASS_ABOVE


def test_each_concentration_of_a_batch_has_its_own_posterior():
    sampler, state = drawn(replace(FIXED, concentration=[0.7, 5.0]), FOUR)
    for concentration, chains in sampler.concentration.chain_groups(len(state["labels"])).items():
        own = select_chains(state, chains)
        assert agreement(sampler, own, weights_of(FOUR, concentration)) > PASS_ABOVE


def test_a_fixed_finest_level():
    sampler, state = drawn(replace(FIXED, finest_level=0), FOUR)
    assert agreement(sampler, state, weights_of(FOUR)[:1]) > PASS_ABOVE
    assert not state["atoms"][:, 1:].any()


def test_a_learned_finest_level():
    model = replace(FIXED, finest_level=tfc.Poisson(1.0))
    assert finest_level_agreement(*drawn(model, FOUR)) > PASS_ABOVE


def test_enumeration_with_gaps():
    sampler, state = drawn(FIXED, TWO_POINTS_WITH_GAPS)
    assert agreement(sampler, state, [weights_with_gaps(sampler)]) > PASS_ABOVE


class Stepping:
    """A tensor sampler whose steps are taken by its fused twin."""

    def __init__(self, sampler, change):
        self._sampler, self._change = sampler, change

    def __getattr__(self, name):
        return getattr(self._sampler, name)

    def observe(self, data):
        return Stepping(self._sampler.observe(data), self._change)

    def step(self, state, generator):
        fused = FusedLocalSampler(self._sampler)
        self._change(fused)
        state, _, moves = fused.sweep(state, generator, scans=2)
        return fused.complete(state, generator), moves


def geweke(values, change=as_it_is):
    sampler = bind(LEARNED, values)
    summarize = summarize_with_residuals(sampler)
    return smallest_p_value(Stepping(sampler, change), summarize, chains=3000, sweeps=15)


@pytest.mark.parametrize("values", [LONGER, GAPPY], ids=["complete", "gaps"])
def test_geweke(values):
    assert geweke(values) > PASS_ABOVE


class TestPlantedBugs:
    """They are planted in the kernel's tables, which needs no second compilation."""

    @staticmethod
    def factorials(fused):
        """size! in place of Γ(size), in the prior of a split."""
        fused.priors = fused.priors._replace(log_gamma=np.log(np.arange(6).clip(1)).cumsum())

    def test_enumeration_sees_a_wrong_prior_of_a_split(self):
        state = drawn(FIXED, FIVE_CURVES, self.factorials)
        assert agreement(*state, weights_of(FIVE_CURVES)) < FAIL_BELOW

    def test_geweke_sees_a_wrong_prior_of_a_split(self):
        assert geweke(LONGER, self.factorials) < FAIL_BELOW

    def test_geweke_sees_missing_points_taken_for_observed(self):
        def overlook(fused):
            fused.gaps.by_wavelet.values[:] = 0

        assert geweke(GAPPY, overlook) < FAIL_BELOW


@pytest.mark.parametrize("model", [FIXED, LEARNED], ids=["fixed", "learned"])
@pytest.mark.parametrize("values", [WAVES, punctured(WAVES[:, :13], 0.2)], ids=["whole", "gaps"])
def test_the_tensor_sampler_reads_the_same_trace_and_can_go_on(model, values):
    sampler = bind(model, values)
    fused, (start, generator) = model.fuse(sampler), started(sampler, 5)
    before = {name: value.clone() for name, value in start.items()}
    state, trace, _ = fused.sweep(start, generator, scans=5)
    torch.testing.assert_close(start, before, rtol=0, atol=0)

    whole = fused.complete(state, generator)
    torch.testing.assert_close(trace, sampler.trace(whole), rtol=1e-10, atol=0)
    assert whole.keys() == start.keys()
    assert (whole["counts"] == 0).any(2).all()
    assert sampler.log_joint(sampler.step(whole, generator)[0]).isfinite().all()


def test_draws_depend_neither_on_threads_nor_on_completing():
    sampler, threads = bind(LEARNED, punctured(WAVES, 0.1)), torch.get_num_threads()

    def final_state(threads, completes):
        torch.set_num_threads(threads)
        fused, (state, generator) = LEARNED.fuse(sampler), started(sampler, 5)
        for _ in range(4):
            state = fused.complete(state, generator) if completes else state
            state = fused.sweep(state, generator)[0]
        return state

    try:
        first, *others = final_state(1, False), final_state(3, False), final_state(1, True)
    finally:
        torch.set_num_threads(threads)
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0)
    assert len(first["variance"].unique()) == 5


@pytest.mark.parametrize("values", [WAVES, punctured(WAVES, 0.15)], ids=["whole", "gaps"])
def test_posterior_means_agree_with_the_tensor_engine(values):
    """Tensor sweeps from the fused engine's draws leave every mean where it was."""
    model, chains = replace(LEARNED, noise_prior=None), 200
    sampler = bind(model, values)
    fused, (state, generator) = model.fuse(sampler), started(sampler, 2 * chains)
    state, trace, _ = fused.sweep(state, generator, scans=150)
    state = select_chains(fused.complete(state, generator), slice(chains, None))
    for _ in range(60):
        state = sampler.adapt(sampler.step(state, generator)[0], generator, warming_up=False)
    for name, tensor_draws in sampler.trace(state).items():
        fused_draws = trace[name][:chains].double()
        if not torch.equal(fused_draws, tensor_draws.double()):
            assert stats.ttest_ind(fused_draws, tensor_draws).pvalue > PASS_ABOVE, name


def test_wide_gaps_in_very_long_curves_are_left_to_the_tensor_engine():
    values, model = torch.zeros(2, 2**14), tfc.LocalFeatureMixture()
    assert model.scan_cost(tfc.Curves(values), {}) is not None
    values[0, : 2**13] = torch.nan
    assert model.scan_cost(tfc.Curves(values), {}) is None

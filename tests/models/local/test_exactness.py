"""The local-feature mixture, against enumeration and by Geweke's test."""

from dataclasses import replace

import numpy as np
import pytest
import pywt
import torch
from scipy import stats

import torchfclust as tfc
from tests.models.local.reference import complete_weights, pattern_weights, patterns
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, p_value, partitions
from tests.support.geweke import smallest_p_value
from tests.support.samplers import FIVE_CURVES, bind, run, with_gaps
from torchfclust import random
from torchfclust.models.local import scalar_atoms, scalar_split_merge
from torchfclust.models.local.base_measure import LevelPrior
from torchfclust.models.local.coefficients import Coefficients
from torchfclust.models.local.gaps import draw_gaps
from torchfclust.models.local.sampler import LocalSampler

pytestmark = pytest.mark.exactness

FOUR, VARIANCE = FIVE_CURVES[:4], 0.1
FIXED = tfc.LocalFeatureMixture(
    wavelet="haar",
    concentration=1.5,
    slab_scale=6.0,
    slab_decay=1.0,
    inclusion=0.7,
    inclusion_decay=0.5,
    noise_prior=tfc.InverseGamma(1e10, 1e10 * VARIANCE),
)
LEARNED = tfc.LocalFeatureMixture(
    wavelet="haar",
    concentration=tfc.Gamma(3.0, 2.0),
    slab_scale=tfc.InverseGamma(3.0, 9.0),
    slab_decay=0.7,
    inclusion=tfc.Beta(3.0, 2.0),
    finest_level=tfc.Poisson(1.5),
    noise_prior=tfc.InverseGamma(3.0, 0.5),
)


def weights_of(values, concentration=1.5, finest=1):
    """For the three detail coefficients of curves of four points."""
    details = np.hstack(pywt.wavedec(values, "haar")[1:]).T
    return [
        complete_weights(
            each, concentration, 0.7 * 2 ** (-j / 2) * (j <= finest), 6 / 2**j, VARIANCE
        )
        for each, j in zip(details, (0, 1, 1), strict=True)
    ]


def agreement(sampler, state, weights):
    each = [p_value(patterns(sampler, state, t), w / w.sum()) for t, w in enumerate(weights)]
    return min(each) * len(each)


def allocation_alone(sampler, state, generator):
    return sampler.step(state, generator, split_merge=False)[0]


def split_merge_alone(sampler, state, generator):
    state = state | sampler.split_or_merge(state, sampler.data.complete(state), generator)[0]
    return state | sampler.draw_atoms(state, generator)


def started(model, values, **settings):
    """With the variance at its fixed value, for the moves that never draw it."""
    sampler = bind(model, values)
    variance = VARIANCE / sampler.data.units.scale**2
    move = settings.pop("move", None) or (lambda sampler, *both: sampler.step(*both)[0])

    def at_fixed_variance(sampler, state, generator):
        return move(sampler, state | {"variance": variance.expand_as(state["variance"])}, generator)

    return sampler, run(sampler, at_fixed_variance, **settings)


def complete_agreement(move=None):
    return agreement(*started(FIXED, FOUR, move=move), weights_of(FOUR))


@pytest.mark.parametrize("move", [None, allocation_alone, split_merge_alone])
def test_enumeration(move):
    assert complete_agreement(move) > PASS_ABOVE


def test_many_proposals_at_once(monkeypatch):
    monkeypatch.setattr("torchfclust.models.local.sampler._SLOTS_FOR_EACH_PROPOSAL", 1)
    sampler, state = started(FIXED, FIVE_CURVES, move=split_merge_alone, chains=6000)
    assert agreement(sampler, state, weights_of(FIVE_CURVES)) > PASS_ABOVE


def test_running_short_of_slots_conditions_on_their_number(monkeypatch):
    monkeypatch.setattr("torchfclust.models.local.sampler._SLOTS_FOR_EACH_PROPOSAL", 1)
    monkeypatch.setattr(LocalSampler, "slots_for", lambda *_: 3)
    sampler, state = started(replace(FIXED, inclusion=9.0, concentration=4.0), FIVE_CURVES)
    weights = complete_weights(pywt.wavedec(FIVE_CURVES, "haar")[1][:, 0], 4.0, 1.0, 6, VARIANCE)
    weights *= [max(pattern[:-1]) < 3 for pattern in partitions(6)]
    assert agreement(sampler, state, [weights]) > PASS_ABOVE


def test_each_concentration_of_a_batch_has_its_own_posterior():
    sampler, state = started(replace(FIXED, concentration=[0.7, 5.0]), FOUR, chains=6000, sweeps=20)
    for concentration, chains in sampler.concentration.chain_groups(6000).items():
        own = {name: value[chains] for name, value in state.items()}
        assert agreement(sampler, own, weights_of(FOUR, concentration)) > PASS_ABOVE


def finest_level_agreement(sampler, state):
    """For `FOUR`, under a Poisson(1) prior."""
    prior = np.array([np.exp(-1), 1 - np.exp(-1)])
    given = np.array([weights_of(FOUR, finest=finest) for finest in (0, 1)])
    posterior = prior * given.sum(2).prod(1)
    posterior /= posterior.sum()
    assert 0.1 < posterior[1] < 0.9
    finest = state["finest_level"]
    mixed = np.einsum("j,jtp->tp", posterior, given / given.sum(2, keepdims=True))
    of_the_level = stats.binomtest(int(finest.sum()), len(finest), posterior[1]).pvalue
    return min(of_the_level, agreement(sampler, state, mixed))


def test_the_finest_level():
    model = replace(FIXED, finest_level=tfc.Poisson(1.0))
    assert finest_level_agreement(*started(model, FOUR, sweeps=25)) > PASS_ABOVE


# One curve lacks a point, and one lacks both.
TWO_POINTS_WITH_GAPS = with_gaps(FOUR[:, 1:3], (0, 0), (2, slice(None)))


def weights_with_gaps(sampler):
    values = TWO_POINTS_WITH_GAPS
    (center, scale), seen = map(float, sampler.data.units), ~np.isnan(values.ravel())
    offsets = scale**2 * sampler.data.scaling_variance * np.kron(np.eye(4), np.full((2, 2), 0.5))

    def density(shared):
        details = VARIANCE * 6 * np.kron(shared, [[0.5, -0.5], [-0.5, 0.5]])
        covariance = (offsets + details + VARIANCE * np.eye(8))[np.ix_(seen, seen)]
        return stats.multivariate_normal.pdf(values.ravel()[seen] - center, cov=covariance)

    return pattern_weights(4, 1.5, 0.7, density)


def test_enumeration_with_gaps():
    sampler, state = started(FIXED, TWO_POINTS_WITH_GAPS)
    assert agreement(sampler, state, [weights_with_gaps(sampler)]) > PASS_ABOVE


def test_the_log_posterior_ranks_partitions_as_enumeration_does():
    values, labels = FOUR[:, 1:3], torch.tensor(partitions(4))
    sampler = bind(replace(FIXED, inclusion=1.0), values)
    state = sampler.init(labels, random.seeded(0))
    state["variance"] = (VARIANCE / sampler.data.units.scale**2).expand(len(labels), 1)
    exact = complete_weights(pywt.dwt(values, "haar")[1][:, 0], 1.5, 1.0, 6, VARIANCE)
    exact = exact[exact > 0] / exact.sum()
    np.testing.assert_allclose(sampler.log_joint(state).softmax(0), exact, rtol=1e-3)


def test_the_least_uniform_draw_sends_no_value_to_a_far_atom(monkeypatch):
    monkeypatch.setattr(torch, "rand", lambda shape, **_: torch.zeros(shape))
    atoms, labels = torch.tensor([0.0, -100.0]).double(), torch.zeros(1, dtype=torch.long)
    assert scalar_atoms.allocate(atoms[:1], labels, atoms, torch.ones_like(atoms), None) == 0


def summarize(state, data):
    atoms, counts = state["atoms"], state["counts"]
    values, noise = atoms.gather(2, state["labels"].long()), state["variance"][:, 0].sqrt()
    return {
        "groups": (counts > 0).sum((1, 2)),
        "largest": counts[:, 0].amax(1),
        "zeros": (values == 0).sum((1, 2)),
        "ties of the first two": (values[..., 0] == values[..., 1]).sum(1),
        "first value": values[:, 0, 0],
        "size over the slab": values.abs().sum((1, 2)) / noise / state["slab_scale"][:, 0].sqrt(),
        "scaling coefficient": state["heights"][:, 0, 0],
        "fit": (data[:, 1, :4].sum(1) - data[:, 1, 4:].sum(1)) * values[:, 0, 1],
        "noise": noise,
        "slab scale": state["slab_scale"][:, 0],
        "coarse inclusion": state["inclusion_log_odds"][:, 0],
        "fine inclusion": state["inclusion_log_odds"][:, 2],
        "finest level": state["finest_level"],
        "concentration": state["concentration"],
    }


LONGER = np.hstack([FIVE_CURVES, FIVE_CURVES[::-1]])
GAPPY = with_gaps(LONGER, (0, slice(3, None)), (1, 2), (3, slice(None)))


def summarize_with_residuals(sampler):
    def with_residuals(state, data):
        signal, noise = sampler.signal(state)
        return summarize(state, data) | {"residual": (data - signal)[:, 0, :3].norm(dim=1) / noise}

    return with_residuals


def geweke(values, sweeps=20):
    sampler = bind(LEARNED, values)
    return smallest_p_value(sampler, summarize_with_residuals(sampler), chains=2000, sweeps=sweeps)


@pytest.mark.parametrize("values", [LONGER, GAPPY], ids=["complete", "gaps"])
def test_geweke(values, monkeypatch):
    monkeypatch.setattr(
        "torchfclust.kernels.allocation.features._TILE_ELEMENTS_CPU", 30_000
    )  # a few tiles
    assert geweke(values) > PASS_ABOVE


@pytest.fixture
def many_gap_moves(monkeypatch):
    """One is so short that a fault in it would hide."""

    def repeated(data, state, weights, generator):
        for _ in range(25):
            update, moves = draw_gaps(data, state, weights, generator)
            state = state | update
        return update, moves

    monkeypatch.setattr("torchfclust.models.local.sampler.draw_gaps", repeated)


def test_geweke_with_many_gap_moves(many_gap_moves):
    assert geweke(GAPPY, sweeps=10) > PASS_ABOVE


class TestPlantedBugs:
    def test_the_papers_misprinted_weight_of_a_new_value(self, monkeypatch):
        right = scalar_atoms.BaseMeasure._log_slab_evidence

        def wrong(self, counts, sums):
            return right(self, counts, sums) + (counts > 0) * self.variance.log() / 2

        monkeypatch.setattr(scalar_atoms.BaseMeasure, "_log_slab_evidence", wrong)
        assert complete_agreement() < FAIL_BELOW

    def test_a_split_without_the_density_of_its_share(self, monkeypatch):
        monkeypatch.setattr(scalar_split_merge, "_log_beta_density", lambda odds, _: 0 * odds)
        sampler, state = started(FIXED, FIVE_CURVES, move=split_merge_alone, chains=6000)
        assert agreement(sampler, state, weights_of(FIVE_CURVES)) < FAIL_BELOW

    def test_a_variance_that_counts_the_zero_atoms(self, monkeypatch):
        right = LevelPrior.slab_terms

        def wrong(self, state):
            return (state["counts"] > 0).sum((1, 2))[:, None].double(), right(self, state)[1]

        monkeypatch.setattr(LevelPrior, "slab_terms", wrong)
        assert geweke(LONGER) < FAIL_BELOW

    def test_gap_moves_that_ignore_the_observed_points(self, monkeypatch, many_gap_moves):
        monkeypatch.setattr(Coefficients, "misfit", lambda _, residuals: 0 * residuals[..., 0])
        assert geweke(GAPPY, sweeps=10) < FAIL_BELOW

"""The spline mixture, against enumeration and by Geweke's test, on curves with their own points."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchfclust as tfc
from tests.support import enumeration
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, blocks, p_value, partitions
from tests.support.geweke import partition_summary, smallest_p_value
from tests.support.samplers import FIVE_CURVES, bind, run
from torchfclust.kernels.allocation.slots import pick
from torchfclust.models.spline.regression import Regression
from torchfclust.models.spline.sampler import SplineSampler

pytestmark = pytest.mark.exactness

CURVE = np.array([0, 0, 0, 1, 1, 1, 1, 2, 3, 3, 4, 4, 4])
PROFILES = tfc.Profiles(CURVE, np.random.default_rng(0).random(13), FIVE_CURVES.ravel()[:13])
FIXED = tfc.SplineMixture(
    knots=3,
    between=1.0,
    within=0.2,
    concentration=1.0,
    noise_prior=tfc.InverseGamma(2.0, 0.2),
    standardize=False,
)
LEARNED = replace(
    FIXED,
    between=tfc.InverseWishart(6, 3),
    within=tfc.InverseWishart(5, 1),
    concentration=tfc.Gamma(2.0, 2.0),  # the default would seldom part five curves
)


def log_likelihoods(functions, within):
    """Of each partition under covariances (draw, p, p), from dense Student densities."""
    y, p = PROFILES.y.numpy(), functions.shape[1]
    own = (functions @ within @ functions.T) * np.equal.outer(CURVE, CURVE)
    shapes = np.eye(len(y)) + functions @ np.eye(p) @ functions.T + own

    def cluster(members):
        rows = np.isin(CURVE, members)
        each = 0.1 * shapes[:, rows][:, :, rows]
        squares = y[rows] @ np.linalg.inv(each) @ y[rows]
        first = stats.multivariate_t.logpdf(y[rows], shape=each[0], df=4)
        kernel = -np.linalg.slogdet(each)[1] / 2 - (4 + rows.sum()) / 2 * np.log1p(squares / 4)
        return first + kernel - kernel[0]

    known = {tuple(b): None for labels in partitions(5) for b in blocks(labels)}
    known = {members: cluster(members) for members in known}
    return {labels: sum(known[tuple(b)] for b in blocks(labels)) for labels in partitions(5)}


def exact(sampler, within):
    table = log_likelihoods(sampler.basis(PROFILES.x).numpy(), within)
    prior = enumeration.pitman_yor(1.0)
    return enumeration.exact_posterior(5, prior, lambda labels: special.logsumexp(table[labels]))


def test_enumeration():
    sampler = bind(FIXED, PROFILES)
    probabilities = exact(sampler, 0.2 * np.eye(3)[None])
    assert p_value(run(sampler, sweeps=20)["labels"], probabilities) > PASS_ABOVE
    state = sampler.init(torch.tensor(partitions(5)), torch.Generator())
    np.testing.assert_allclose(sampler.log_joint(state).softmax(0), probabilities, rtol=1e-7)


def pooled_move_alone(sampler, state, generator):
    state = state | sampler.draw_within(state, generator, split_merge=True)[0]
    state |= sampler.tally(state, state["labels"], sampler.features(state), recount=True)
    state |= sampler.draw_atoms(state, generator)
    return state | sampler.draw_coefficients(state, sampler.effects(state), generator)


def pooled_agreement():
    """The reference averages over draws of the covariance from its prior."""
    sampler = bind(replace(FIXED, within=tfc.InverseWishart(8, 2)), PROFILES)
    within = stats.invwishart(8, 2 * np.eye(3)).rvs(10_000, random_state=0)
    return p_value(
        run(sampler, pooled_move_alone, chains=1500, sweeps=120)["labels"], exact(sampler, within)
    )


@pytest.mark.long
def test_the_pooled_split_merge_alone():
    assert pooled_agreement() > PASS_ABOVE


def geweke(data, chains=2000):
    sampler = bind(LEARNED, data)

    def summarize(state, _):
        first = state["labels"][:, :1]
        mean, variance = pick(state["means"], first)[:, 0], pick(state["variance"], first)[:, 0]
        effect = state["coefficients"][:, 0] - mean
        return partition_summary(state) | {
            "concentration": state["concentration"],
            "variance": variance,
            "mean": mean[:, 0],
            "mean over between": mean[:, 1].square() / (variance * state["between"][:, 1, 1]),
            "effect over within": effect[:, 1].square() / (variance * state["within"][:, 1, 1]),
            **{f"{name} size": state[name].logdet() for name in ("between", "within")},
            **{f"{name} tilt": state[name][:, 0, 2] for name in ("between", "within")},
        }

    return smallest_p_value(sampler, summarize, chains=chains, sweeps=20)


@pytest.mark.parametrize("data", [PROFILES, FIVE_CURVES], ids=["own points", "common grid"])
def test_geweke(data):
    assert geweke(data) > PASS_ABOVE


class TestPlantedBugs:
    @pytest.mark.long
    def test_proposed_means_without_their_prior(self, monkeypatch):
        monkeypatch.setattr(Regression, "log_mean_prior", lambda *_: 0.0)
        assert pooled_agreement() < FAIL_BELOW

    def test_a_covariance_that_counts_empty_slots(self, monkeypatch):
        right = SplineSampler.draw_between

        def wrong(self, state, generator):
            means = state["means"] * (state["statistics"][..., -1:] > 0)
            return right(
                self, state | {"means": means, "statistics": state["statistics"] + 1}, generator
            )

        monkeypatch.setattr(SplineSampler, "draw_between", wrong)
        assert geweke(PROFILES, chains=700) < FAIL_BELOW

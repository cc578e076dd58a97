"""The subspace mixture against enumeration, and against its own joint distribution."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from tests.support import enumeration
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, blocks, p_value, partitions
from tests.support.geweke import partition_summary, smallest_p_value
from tests.support.samplers import FIVE_CURVES, bind, run, with_gaps
from torchfclust import Gamma, SubspaceMixture, random
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.split_merge import sequential
from torchfclust.kernels.split_merge.two_way import TwoWaySplit
from torchfclust.models.mixture import sampler as mixture
from torchfclust.models.subspace import sampler as subspace_sampler
from torchfclust.models.subspace.observations import Observations

pytestmark = pytest.mark.exactness

MODEL = SubspaceMixture(
    rank=2, energy_rank=0, concentration=1.0, mean_precision=0.5, degrees=4.0, scale=1.5
)
NOISY = FIVE_CURVES @ np.random.default_rng(1).normal(size=(4, 6))
DATA = {
    "complete": NOISY,
    "gaps": with_gaps(NOISY, (4, slice(0, 5))),
    "an empty curve": with_gaps(NOISY, 4),
}


def predictive(others):
    """The Student t of one more point: its centre, shape and degrees of freedom."""
    n, kappa = len(others), MODEL.mean_precision + len(others)
    mean = others.mean(0) if n else np.zeros(2)
    shrunk = MODEL.mean_precision * n / kappa * np.outer(mean, mean)
    scale = MODEL.scale * np.eye(2) + (others - mean).T @ (others - mean) + shrunk
    df = MODEL.degrees + n - 1
    return n * mean / kappa, scale * (kappa + 1) / (kappa * df), df


def observation_density(observations, center, shape, df):
    value, design, noise = (part[0].numpy() for part in observations)
    weights = stats.gamma(df / 2, scale=2 / df)

    def given(weight):
        covariance = design @ shape @ design.T / weight + np.diag(noise)
        normal = stats.multivariate_normal(design @ center, covariance, allow_singular=True)
        return normal.pdf(value) * weights.pdf(weight)

    return integrate.quad(given, 1e-4, 30)[0]


@cache
def exact(data):
    sampler = bind(MODEL, DATA[data], dtype=torch.float64)
    points = sampler.points().numpy()

    @cache
    def log_marginal(members):
        if not members:
            return 0.0
        *others, last = members
        student = predictive(points[others])
        if last == 4 and data != "complete":
            return log_marginal(tuple(others)) + np.log(
                observation_density(sampler.data.observations, *student)
            )
        return log_marginal(tuple(others)) + stats.multivariate_t(*student).logpdf(points[last])

    def log_likelihood(labels):
        return sum(log_marginal(tuple(members)) for members in blocks(labels))

    return enumeration.exact_posterior(5, enumeration.pitman_yor(1.0), log_likelihood)


def agreement(data, move=None, **options):
    return p_value(run(bind(MODEL, DATA[data]), move, **options)["labels"], exact(data))


def allocation_alone(sampler, state, generator):
    return sampler.step(state, generator, split_merge=False)[0]


def split_merge_alone(sampler, state, generator):
    features = sampler.data.features(state["imputed"])
    return state | sampler.draw_partition(state, features, generator)[0]


@pytest.fixture
def as_on_large_data(monkeypatch):
    """One scan a sweep, with fitted splits in place of sequentially allocated ones."""
    monkeypatch.setattr(subspace_sampler, "MOST_CURVES_OF_SMALL_DATA", 0)


@pytest.mark.parametrize("data", DATA)
def test_whole_sweep(data):
    assert agreement(data, chains=3000, sweeps=6) > PASS_ABOVE


@pytest.mark.parametrize("data", ["complete", "gaps"])
def test_whole_sweep_of_large_data(as_on_large_data, data):
    assert agreement(data, chains=3000, sweeps=15) > PASS_ABOVE


@pytest.mark.parametrize("data", ["complete", "gaps"])
def test_allocation_alone(data):
    assert agreement(data, allocation_alone, chains=2000, sweeps=80) > PASS_ABOVE


def test_sequential_split_merge_alone():
    assert agreement("complete", split_merge_alone, chains=6000, sweeps=20) > PASS_ABOVE


def test_fitted_split_merge_alone(as_on_large_data):
    assert agreement("complete", split_merge_alone, chains=2000, sweeps=40) > PASS_ABOVE


def test_log_joint_differences():
    sampler = bind(MODEL, NOISY, dtype=torch.float64)
    state = sampler.init(torch.tensor(partitions(5)), torch.Generator())
    np.testing.assert_allclose(sampler.log_joint(state).softmax(0), exact("complete"), rtol=1e-8)


def geweke(chains=2000, **settings):
    values = np.random.default_rng(0).normal(size=(8, 6))
    model = replace(MODEL, **{"concentration": Gamma(2.0, 2.0), "energy_rank": 1} | settings)
    sampler = bind(model, with_gaps(values, (0, 1), (0, 2), (0, 4), (3, 5), 6))

    def summarize(state, data):
        first = state["labels"][:, :1]
        mean, precision = pick(state["means"], first)[:, 0], pick(state["precision"], first)[:, 0]
        observations = sampler.data.observations._replace(values=data[:, sampler.data.incomplete])
        atoms = mean[:, None], torch.linalg.inv(torch.linalg.cholesky(precision)).mT[:, None]
        summary = partition_summary(state) | {
            "mean": mean[:, 0],
            "mean over spread": torch.einsum("ci,cij,cj->c", mean, precision, mean),
            "volume": precision.logdet(),
            "tilt": precision[:, 0, 1] / precision[:, 0, 0],
            "misfit": observations.log_likelihood(*atoms)[:, 0],
        }
        if isinstance(model.concentration, Gamma):
            summary["concentration"] = state["concentration"]
        return summary

    return smallest_p_value(sampler, summarize, chains=chains, sweeps=10)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"partition": "pitman-yor"},
        {"partition": "finite", "concentration": 0.5},
    ],
    ids=["dirichlet", "pitman-yor", "finite"],
)
def test_geweke(settings):
    assert geweke(**settings) > PASS_ABOVE


class TestPlantedBugs:
    def test_no_probability_of_the_sequential_allocation(self, monkeypatch):
        right = sequential._allocate
        monkeypatch.setattr(sequential, "_allocate", lambda *given: (right(*given)[0], 0.0))
        assert agreement("complete", chains=3000, sweeps=6) < FAIL_BELOW

    def test_anchors_that_prefer_a_merge(self, monkeypatch):
        right = mixture.disjoint_pairs

        def wrong(candidates, labels, *rest):
            together = labels.gather(1, candidates[0]) == labels.gather(1, candidates[1])
            order = together.byte().argsort(stable=True)
            return right([each.gather(1, order) for each in candidates], labels, *rest)

        monkeypatch.setattr(mixture, "disjoint_pairs", wrong)
        assert agreement("complete", chains=3000, sweeps=6) < FAIL_BELOW

    def test_no_probability_of_the_fitted_split(self, as_on_large_data, monkeypatch):
        monkeypatch.setattr(TwoWaySplit, "log_probability", lambda *_: 0.0)
        assert agreement("complete", chains=3000, sweeps=15) < FAIL_BELOW

    def test_wishart_with_a_degree_too_many(self, monkeypatch):
        right = random.wishart_factor
        monkeypatch.setattr(random, "wishart_factor", lambda df, *rest: right(df + 1, *rest))
        assert geweke(chains=1300) < FAIL_BELOW

    def test_missing_points_left_at_their_first_guess(self, monkeypatch):
        monkeypatch.setattr(Observations, "draw_points", lambda self, *_: self.expected_points())
        assert geweke() < FAIL_BELOW

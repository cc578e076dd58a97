"""Tempered replicas on the tensor engine, against enumeration and their joint distribution.

The references raise SciPy's densities to the power and integrate the atoms out on their own, so
they do not take on trust that scaling the statistics does the same.
"""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.models.subspace import test_exactness as subspace
from tests.models.wavelet import test_geweke as wavelet
from tests.models.wavelet.reference import HAAR
from tests.support import enumeration
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, blocks, p_value
from tests.support.geweke import partition_summary, smallest_p_value
from tests.support.samplers import FIVE_CURVES, FIXED_MODEL, bind, with_gaps
from torchfclust import Gamma, InputError, random
from torchfclust.interface import select_chains
from torchfclust.kernels.allocation.slots import pick
from torchfclust.models.mixture.tempering import Tempered
from torchfclust.runner.compile.recording import Recording

pytestmark = pytest.mark.exactness

LADDER = (1.0, 0.6, 0.25)
MODELS = {
    "subspace": subspace.MODEL,
    "cluster": FIXED_MODEL,
    "shared": replace(FIXED_MODEL, noise="shared"),
    "known": replace(FIXED_MODEL, noise="shared", noise_prior=0.3),
    "coefficient": replace(FIXED_MODEL, noise="coefficient"),
}


def sampler_of(name, **options):
    return bind(MODELS[name], subspace.NOISY if name == "subspace" else FIVE_CURVES, **options)


def subspace_cluster(points, power):
    """Likelihood^power × prior / posterior, which is the marginal at whichever atom it is taken."""
    model, weight, center = subspace.MODEL, power * len(points), points.mean(0)
    kappa, scale = model.mean_precision, model.scale * np.eye(2)
    scatter = power * (points - center).T @ (points - center)
    scatter += kappa * weight / (kappa + weight) * np.outer(center, center)

    def at(mean, covariance):
        def density(location, kappa, degrees, scale):
            normal = stats.multivariate_normal(location, covariance / kappa)
            return normal.logpdf(mean) + stats.invwishart(degrees, scale).logpdf(covariance)

        location = center * weight / (kappa + weight)
        return (
            power * stats.multivariate_normal(mean, covariance).logpdf(points).sum()
            + density(np.zeros(2), kappa, model.degrees, scale)
            - density(location, kappa + weight, model.degrees + weight, scale + scatter)
        )

    # Only the true posterior gives the same answer at every atom.
    assert at(center, np.eye(2)) == pytest.approx(at(np.ones(2), np.array([[2, 1], [1, 3]])))
    return at(center, np.eye(2))


def wavelet_likelihood(model, power):
    """The means and the variances are integrated on grids."""
    if isinstance(model.noise_prior, float):
        variance, log_weights = np.array([model.noise_prior]), np.zeros(1)
    else:
        nodes, step = np.linspace(-5, 6, 60, retstep=True)
        variance, prior = np.exp(nodes), model.noise_prior
        log_weights = stats.invgamma(prior.shape, scale=prior.rate).logpdf(variance)
        log_weights += nodes + np.log(step)
    z, step = np.linspace(-8, 8, 161, retstep=True)

    @cache
    def given_variance(members):
        """(left out or included, coefficient, variance)"""
        values = (FIVE_CURVES @ HAAR.T)[list(members), :, None, None]
        sd = np.sqrt(variance)[:, None]
        means = np.array([0, np.sqrt(model.slab_scale)])[:, None, None, None, None] * sd * z
        fit = power * stats.norm.logpdf(values, means, sd).sum(1)
        return special.logsumexp(fit + stats.norm.logpdf(z), -1) + np.log(step)

    def log_likelihood(labels):
        table, terms = np.array([given_variance(tuple(each)) for each in blocks(labels)]), []
        sharing = {"cluster": (1,), "shared": (0, 1), "coefficient": ()}[model.noise]
        for details in itertools.product([0, 1], repeat=3):
            each = table[:, [1, *details], range(4)].sum(sharing)
            prior = stats.bernoulli(model.inclusion).logpmf(details).sum()
            terms.append(prior + special.logsumexp(each + log_weights, -1).sum())
        return special.logsumexp(terms)

    return log_likelihood


@cache
def exact(name, power):
    if name == "subspace":
        points = sampler_of(name, dtype=torch.float64).points().numpy()
        of_cluster = cache(lambda members: subspace_cluster(points[list(members)], power))

        def log_likelihood(labels):
            return sum(of_cluster(tuple(members)) for members in blocks(labels))
    else:
        log_likelihood = wavelet_likelihood(MODELS[name], power)
    return enumeration.exact_posterior(5, enumeration.pitman_yor(1.0), log_likelihood)


def start(sampler, chains):
    generator = random.seeded(0, sampler.device)
    labels = torch.zeros(chains * len(LADDER), sampler.n, dtype=torch.long)
    return sampler.init(labels, generator), generator


def agreements(name, between=None, chains=1500, sweeps=10):
    """The p-value of each rung."""
    sampler = sampler_of(name)
    tempered, (state, generator) = Tempered(sampler, LADDER), start(sampler, chains)
    for _ in range(sweeps):
        state = between(sampler, state, generator) if between else state
        state, _ = tempered.step(state, generator)
    rungs = zip(state["labels"].split(chains), LADDER, strict=True)
    return [p_value(labels, exact(name, power)) for labels, power in rungs]


def without_swaps(monkeypatch):
    def stay(self, state, generator):
        return state, torch.zeros(len(state["labels"]) // len(LADDER), 2, dtype=torch.bool)

    monkeypatch.setattr(Tempered, "swap", stay)


@pytest.mark.parametrize("name", MODELS)
def test_every_rung(name):
    assert min(agreements(name)) > PASS_ABOVE


def test_every_rung_with_the_sweep_of_large_data(monkeypatch):
    monkeypatch.setattr(subspace.subspace_sampler, "MOST_CURVES_OF_SMALL_DATA", 0)
    assert min(agreements("subspace")) > PASS_ABOVE


def test_replicas_alone_that_are_handed_untempered_atoms(monkeypatch):
    without_swaps(monkeypatch)

    def at_power_one(sampler, state, generator):
        return state | sampler.draw_atoms(state, generator)

    assert min(agreements("cluster", at_power_one, sweeps=20)) > PASS_ABOVE


class ColdRung:
    """For Geweke's test, which knows only power 1. New data upset the hot replicas, so these start
    from the prior and settle on their own before they may swap."""

    def __init__(self, sampler):
        self._sampler = sampler
        self.simulate_state, self.simulate_data = sampler.simulate_state, sampler.simulate_data

    def observe(self, data):
        self._data = data
        return self

    def step(self, state, generator):
        chains, hot_rungs = len(self._data), len(LADDER) - 1
        hot = self.simulate_state(hot_rungs * chains, generator)
        alone = Tempered(self._sampler.observe(self._data.repeat(hot_rungs, 1, 1)), LADDER[1:])
        for _ in range(10):
            hot, _ = alone.step(hot, generator)
        state = {name: torch.cat([state[name], hot[name]]) for name in hot}
        together = Tempered(self._sampler.observe(self._data.repeat(len(LADDER), 1, 1)), LADDER)
        for _ in range(3):
            state, moves = together.step(state, generator)
        return select_chains(state, slice(chains)), moves


def geweke(name, chains=1000):
    values = np.random.default_rng(0).normal(size=(4, 6))
    if name == "subspace":
        sampler = bind(replace(subspace.MODEL, concentration=Gamma(2.0, 2.0)), values)
    else:
        sampler = bind(replace(wavelet.MODEL, noise=name), values)

    def summarize(state, data):
        first = state["labels"][:, :1]
        mean = pick(state["means"], first)[:, 0]
        summary = partition_summary(state) | {"concentration": state["concentration"]}
        if name == "subspace":
            precision, error = pick(state["precision"], first)[:, 0], data[:, 0] - mean
            misfit = torch.einsum("ci,cij,cj->c", error, precision, error)
            return summary | {"mean": mean[:, 0], "volume": precision.logdet(), "misfit": misfit}
        variance = pick(state["variance"].expand_as(state["means"]), first)[:, 0]
        error = sampler.basis.analyze(sampler.units.standardize(data[:, 0])) - mean
        return summary | {
            "mean": mean[:, 0],
            "variance": variance[:, -1],
            "slab": state["slab_scale"][:, -1],
            "inclusion": state["inclusion_log_odds"][:, -1],
            "included": state["included"].sum(1),
            "misfit": (error.square() / variance).sum(1),
        }

    return smallest_p_value(ColdRung(sampler), summarize, chains=chains, sweeps=2)


@pytest.mark.parametrize("name", ["subspace", "cluster", "shared", "coefficient"])
def test_geweke(name):
    assert geweke(name) > PASS_ABOVE


class TestPlantedBugs:
    @pytest.fixture
    def swap_ratio_upside_down(self, monkeypatch):
        right = Tempered._gain
        monkeypatch.setattr(Tempered, "_gain", lambda *given: -right(*given))

    @pytest.mark.parametrize("name", ["subspace", "cluster"])
    def test_enumeration_sees_a_wrong_swap(self, swap_ratio_upside_down, name):
        assert agreements(name)[0] < FAIL_BELOW

    def test_geweke_sees_a_wrong_swap(self, swap_ratio_upside_down):
        assert geweke("cluster") < FAIL_BELOW


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_step_keeps_the_state_in_its_form(name, device):
    sampler = sampler_of(name, device=device)
    state, generator = start(sampler, chains=4)
    after, moves = Tempered(sampler, LADDER).step(state, generator)
    assert {key: (value.shape, value.dtype) for key, value in after.items()} == {
        key: (value.shape, value.dtype) for key, value in state.items()
    }
    assert [part.shape for part in moves["swap"]] == [(4, 2), (4, 2)]
    assert {len(part) for outcome in moves.values() for part in outcome} == {4}
    if device == "cpu":
        plain = sampler.features(after).statistics(after["labels"], sampler.n)
        torch.testing.assert_close(after["statistics"], plain, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["subspace", "cluster"])
def test_a_step_can_be_recorded_for_the_compiler(name):
    sampler = sampler_of(name)
    state, generator = start(sampler, chains=500)
    recording = Recording(Tempered(sampler, LADDER).step, state)
    step, names = recording.played_by(recording.graph), list(state)
    for _ in range(12):
        state, _ = recording.nested(step([state[key] for key in names], generator))
    assert p_value(state["labels"][-500:], exact(name, LADDER[-1])) > PASS_ABOVE


def test_adapting_draws_the_atoms_at_their_own_power():
    sampler = bind(subspace.MODEL, np.random.default_rng(0).normal(size=(40, 6)))
    tempered, (state, generator) = Tempered(sampler, LADDER), start(sampler, chains=1000)
    assert tempered.adapt(state, generator, warming_up=True) is state

    state["statistics"] = torch.nn.functional.pad(state["statistics"], (0, 0, 0, 2))
    adapted = tempered.adapt(state, generator, warming_up=True)
    assert adapted.keys() == state.keys()
    # A Wishart's diagonal is a scaled χ², whose mean² / variance is half its degrees of freedom.
    variance, mean = torch.var_mean(adapted["precision"][:, 0, 0, 0].view(len(LADDER), -1), 1)
    degrees = [subspace.MODEL.degrees + power * 40 for power in LADDER]
    np.testing.assert_allclose(2 * mean**2 / variance, degrees, rtol=0.2)


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (subspace.MODEL, subspace.DATA["gaps"]),
        (FIXED_MODEL, with_gaps(FIVE_CURVES, (0, 1))),
        (replace(FIXED_MODEL, offsets=True), FIVE_CURVES),
    ],
    ids=["subspace with gaps", "wavelet with gaps", "offsets"],
)
def test_what_cannot_be_tempered_is_refused(model, values):
    with pytest.raises(InputError, match="no gaps or offsets"):
        bind(model, values).tempered(LADDER)

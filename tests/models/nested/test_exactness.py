"""Both kinds of nested mixture, against enumeration, quadrature and Geweke's test."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchfclust as tfc
from tests.models.nested import reference
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, p_value, partitions, pitman_yor
from tests.support.geweke import partition_summary, smallest_p_value
from tests.support.marks import long_case
from tests.support.samplers import bind, run
from torchfclust import random
from torchfclust.kernels.allocation.slots import pick
from torchfclust.models.nested.moves import bundles, regroup
from torchfclust.models.nested.priors.atoms import Atoms, natural, point_features
from torchfclust.models.nested.priors.base_measure import BaseMeasure
from torchfclust.models.nested.priors.weights import CommonWeights, OwnWeights

pytestmark = pytest.mark.exactness

CURVE = np.array([0, 0, 1, 1, 2, 3])
Z = np.array([[0.1, 0.9], [1.2, -0.4], [-0.2, 0.6], [0.9, -0.7], [0.3, 0.5], [-0.9, -0.6]])
PROFILES = tfc.Profiles(CURVE, *Z.T)
KAPPA, DEGREES, SCALE, BETA = 0.3, 4.0, 0.15, 0.7
FIXED = tfc.NestedMixture(
    concentration=1.0,
    atom_concentration=BETA,
    mean_precision=KAPPA,
    degrees=DEGREES,
    covariance=SCALE,
    center_variance=0,
    standardize=False,
)
LEARNED = tfc.NestedMixture(
    concentration=tfc.Gamma(2.0, 2.0),
    atom_concentration=tfc.Gamma(4.0, 8.0),
    mean_precision=tfc.Gamma(3.0, 4.0),
    degrees=5.0,
    covariance_degrees=5.0,
    center_variance=0.5,
    blur=False,
    standardize=False,
)
both_kinds = pytest.mark.parametrize("atoms", ["nested", "common"])


def blurred_marginal(rows):
    """Each x is blurred over the usual gap between a curve's two x."""
    blur = np.full(6, 1.1**2 / 12)
    sharp = reference.log_student_chain(Z[rows], KAPPA, DEGREES, DEGREES * SCALE * np.eye(2))
    return sharp + reference.log_blur_factor(
        Z[rows, 0], blur[rows], KAPPA, DEGREES - 1, DEGREES * SCALE
    )


@cache
def exact(atoms):
    prior = reference.common_atoms if atoms == "common" else reference.own_atoms
    return reference.joint_posterior(
        CURVE, blurred_marginal, 1.0, partial(prior, concentration=BETA)
    )


def agreement(atoms, move=None, places=None, **lengths):
    """Of the partitions of the curves, and of the points."""
    sampler = bind(replace(FIXED, atoms=atoms), PROFILES)
    sampler.fewest_atoms = places or (14 if atoms == "common" else 6)
    state = run(sampler, move, **{"chains": 1200, "sweeps": 12} | lengths)
    own = state["components"][:, sampler.chunks.place]
    points = own if atoms == "common" else own + 100 * state["labels"][:, CURVE]
    return min(p_value(state["labels"], exact(atoms).sum(1)), p_value(points, exact(atoms).sum(0)))


def split_merge_alone(sampler, state, generator):
    state = state | sampler.draw_components_together(state, generator)[0]
    return state | sampler.draw_partition(state, generator)[0]


def allocation_alone(sampler, state, generator):
    state = state | sampler.draw_atoms(state, generator)
    return state | sampler.draw_labels_and_components(state, generator)


@both_kinds
def test_enumeration(atoms):
    assert agreement(atoms) > PASS_ABOVE


@pytest.mark.long
@both_kinds
@pytest.mark.parametrize("move", [split_merge_alone, allocation_alone])
def test_each_half_of_the_sweep_alone(atoms, move):
    assert agreement(atoms, move, chains=3000, sweeps=80) > PASS_ABOVE


@pytest.mark.long
@pytest.mark.parametrize("bundled", [0, 1])
def test_each_way_to_move_points_alone(bundled, monkeypatch):
    monkeypatch.setattr(regroup, "_BUNDLED_SHARE", bundled)
    assert agreement("nested", split_merge_alone, chains=3000, sweeps=60) > PASS_ABOVE


def test_the_log_posterior_is_the_enumerated_one():
    sampler, expected = bind(FIXED, PROFILES), exact("nested")
    labels, atoms = map(torch.tensor, np.nonzero(expected))
    state = sampler.init(torch.tensor(partitions(4))[labels], random.seeded(0))
    components = state["components"].clone()
    components[:, sampler.chunks.place] = torch.tensor(partitions(6))[atoms]
    state |= sampler.counted(state, {"components": components}, (4, 6))
    np.testing.assert_allclose(sampler.log_joint(state).softmax(0), expected[expected > 0], 1e-4)


def test_atoms_of_several_predictors_and_responses():
    z = np.random.default_rng(0).normal(size=(7, 4))
    gram = torch.diag(torch.tensor([KAPPA, *[0.8] * 4], dtype=torch.float64))
    atoms, features = Atoms(gram[None], 6.0, 2), point_features(torch.tensor(z), torch.zeros(4), 2)
    every, but_last = (
        reference.log_student_chain(rows, KAPPA, 6.0, 0.8 * np.eye(4)) for rows in (z, z[:-1])
    )
    assert atoms.log_marginal(features.sum(0)[None]).item() == pytest.approx(every)
    before = features[:-1].sum(0)[None, None]
    predicted = atoms.predictive(before).log_density(features[-1:])
    assert predicted.item() == pytest.approx(every - but_last)
    drawn = atoms.draw(before.expand(1, 100_000, -1), random.seeded(0))
    averaged = (natural(drawn, 2) @ features[-1]).exp().mean().log()
    assert averaged.item() == pytest.approx(every - but_last, abs=0.05)


def test_atoms_are_drawn_with_the_blur_that_their_marginal_has():
    gram = torch.diag(torch.tensor([KAPPA, 0.6, 0.6], dtype=torch.float64))
    atoms, blur = Atoms(gram[None], DEGREES, 1), torch.tensor([0.3, 0.2], dtype=torch.float64)
    features = point_features(torch.tensor(Z), blur, 1)
    before, after = features[:4].sum(0)[None], features[:5].sum(0)[None]
    drawn = atoms.draw(before.expand(1, 100_000, -1), random.seeded(0))
    averaged = (natural(drawn, 1) @ features[4]).exp().mean().log()
    expected = atoms.log_marginal(after) - atoms.log_marginal(before)
    assert averaged.item() == pytest.approx(expected.item(), abs=0.02)


def fit_to_quadrature(draw, log_likelihood, prior):
    values, generator = torch.ones(4000, dtype=torch.float64), random.seeded(0)
    for _ in range(40):
        values = draw(values, generator)
    grid = np.linspace(1e-6, 30, 6000)
    log_density = stats.gamma.logpdf(grid, prior.shape, scale=1 / prior.rate) + log_likelihood(grid)
    mass = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return stats.kstest(values, lambda at: np.interp(at, grid, mass / mass[-1])).pvalue


def test_the_concentration_of_the_curves_matches_quadrature():
    sampler, labels = bind(LEARNED, PROFILES), (0, 1, 0, 2)
    state = sampler.start_partition(torch.tensor(labels).expand(4000, -1), sampler.features({}))

    def draw(values, generator):
        update = sampler.draw_concentration(state | {"concentration": values}, generator)
        return update["concentration"]

    def log_likelihood(grid):
        return np.log(pitman_yor(grid)(labels))

    assert fit_to_quadrature(draw, log_likelihood, LEARNED.concentration) > PASS_ABOVE


@pytest.mark.parametrize("weights", [OwnWeights, CommonWeights])
def test_the_concentration_of_the_atoms_matches_quadrature(weights):
    counts = np.array([[9, 0, 3, 1, 0], [0, 0, 0, 0, 0], [0, 1, 0, 0, 0], [2, 5, 0, 0, 0]])
    prior, tiled = tfc.Gamma(3.0, 3.0), torch.tensor(counts).double().expand(4000, -1, -1)

    def log_likelihood(beta):
        if weights is OwnWeights:
            rows = [np.repeat(np.arange((row > 0).sum()), row[row > 0]) for row in counts]
            return sum(np.log(pitman_yor(beta)(tuple(row))) for row in rows)
        later = counts.sum(1, keepdims=True) - counts.cumsum(1)
        sticks = np.log(beta) + special.betaln(1 + counts[..., None], beta + later[..., None])
        return sticks.sum((0, 1))

    def draw(values, generator):
        return weights(values).draw_concentration(tiled, prior, generator)

    assert fit_to_quadrature(draw, log_likelihood, prior) > PASS_ABOVE


def geweke(atoms, profiles=PROFILES, **lengths):
    sampler = bind(replace(LEARNED, atoms=atoms), profiles, dtype=torch.float64)
    sampler.fewest_atoms = 1

    def summarize(state, data):
        slot = state["labels"][:, :1] * (atoms == "nested")
        own = pick(pick(state["maps"], slot)[:, 0], state["components"][:, :1])[:, 0]
        precision = own[..., 1:].mT @ own[..., 1:]
        from_center = own[..., 0] + (own[..., 1:] * state["center"][:, None]).sum(-1)
        return partition_summary(state) | {
            **{name: state[name] for name in ("concentration", "atom_concentration")},
            "atoms": sampler.trace(state)["n_atoms"],
            "first atom": state["components"][:, 0] if atoms == "common" else own[:, 0, 0],
            "mean precision": state["mean_precision"],
            "center": state["center"][:, 1],
            "size": state["covariance"].logdet(),
            "tilt": state["covariance"][:, 0, 1],
            "atom's size": precision.logdet(),
            "atom over base": (precision * state["covariance"]).sum((1, 2)),
            "atom from center": from_center.square().sum(1) * state["mean_precision"],
            "residual": (own[..., 0] + (own[..., 1:] * data[:, :1]).sum(-1)).square().sum(1),
        }

    return smallest_p_value(sampler, summarize, **{"chains": 600, "sweeps": 10} | lengths)


@both_kinds
def test_geweke(atoms):
    assert geweke(atoms) > PASS_ABOVE


@pytest.mark.parametrize("atoms", [long_case("nested"), long_case("common")])
def test_geweke_with_more_points_and_two_predictors(atoms):
    curve = np.repeat(np.arange(5), [1, 7, 3, 12, 2])
    z = np.random.default_rng(0).normal(size=(len(curve), 3))
    profiles = tfc.Profiles(curve, z[:, :2], z[:, 2])
    assert geweke(atoms, profiles, chains=1500, sweeps=25) > PASS_ABOVE


class TestPlantedBugs:
    def test_seats_that_cost_nothing_to_propose(self, monkeypatch):
        def free(*arguments, seat=regroup.seat):
            moments, log_probability, drawn = seat(*arguments)
            return moments, 0 * log_probability, drawn

        monkeypatch.setattr(regroup, "seat", free)
        assert agreement("nested", split_merge_alone, chains=1000, sweeps=10) < FAIL_BELOW

    @pytest.mark.long
    def test_bundles_that_are_chosen_for_free(self, monkeypatch):
        def unscaled(*arguments, right=bundles._log_choices):
            return right(*arguments) + 1

        monkeypatch.setattr(bundles, "_log_choices", unscaled)
        assert agreement("nested", split_merge_alone, chains=3000, sweeps=20) < FAIL_BELOW

    @pytest.mark.long
    def test_common_atoms_that_swap_blindly(self, monkeypatch):
        monkeypatch.setattr(CommonWeights, "log_odds_of_swaps", lambda _, n: 0 * n[:, 0, 1:])
        assert geweke("common") < FAIL_BELOW

    def test_a_base_measure_that_counts_two_empty_atoms(self, monkeypatch):
        def with_two_more(self, state, precisions, count, generator):
            return right(self, state, precisions, count + 2 * (count > 0), generator)

        right = BaseMeasure._draw_covariance
        monkeypatch.setattr(BaseMeasure, "_draw_covariance", with_two_more)
        assert geweke("common", chains=300, sweeps=4) < FAIL_BELOW

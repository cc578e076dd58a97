"""The graph partition against enumeration, and against its own joint distribution."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import linalg, special

from tests.models.graph import reference
from tests.support import enumeration
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, p_value
from tests.support.geweke import partition_summary, smallest_p_value
from tests.support.marks import long_case
from tests.support.samplers import bind, run, with_gaps
from torchfclust import Gamma, GraphPartition, InverseGamma, random
from torchfclust.models.graph import sampler
from torchfclust.models.graph.links import Links
from torchfclust.models.graph.moves import hyperparameters, vertices
from torchfclust.models.graph.moves.walk import Proposal, Walk
from torchfclust.models.graph.wishart import FORMS, PrecisionDraw

pytestmark = pytest.mark.exactness

FIXED = {"scale": 1.5, "dispersion": 0.8, "degrees": 9.0}
MODEL = GraphPartition(form="covariance", concentration=1.0, standardize=False, **FIXED)
RNG = np.random.default_rng(3)
VALUES = 0.8 * RNG.normal(size=(5, 6)) + np.outer([1, -0.8, 0.6, 0, 0], RNG.normal(size=6))
GAP = (1, 2)

every_form = pytest.mark.parametrize("form", FORMS)
other_forms = [long_case(form) for form in FORMS[1:]]


@cache
def exact(form, *, equal=False, gap=False, discount=0.0):
    """The weights are averaged over, and a gap is integrated over a grid."""
    weights = np.ones((1, 5)) if equal else reference.weights_to_average_over(5)
    values = np.tile(VALUES, (401 if gap else 1, 1, 1))
    if gap:
        values[:, *GAP] = np.linspace(-12, 12, len(values))

    def log_likelihood(labels):
        return special.logsumexp(reference.log_marginal(values, form, labels, weights, **FIXED))

    return enumeration.exact_posterior(5, enumeration.pitman_yor(1.0, discount), log_likelihood)


def agreement(form, move=None, *, chains=1500, sweeps=6):
    state = run(bind(replace(MODEL, form=form), VALUES), move, chains=chains, sweeps=sweeps)
    return p_value(state["labels"], exact(form))


def vertices_alone(sampler, state, generator):
    return sampler.step(state, generator, split_merge=False)[0]


def split_merge_alone(sampler, state, generator):
    """The weights also need a move of their own, which here leaves the labels as they are."""
    walk = Walk(state, sampler.log_joint, generator)
    fresh = sampler.simulate_state(len(state["labels"]), generator)["weights"]
    chosen = random.bernoulli(torch.zeros_like(fresh), generator)
    proposed = torch.where(chosen, fresh, state["weights"])
    log_prior = [-2 * each.abs().log().square().sum(1) for each in (state["weights"], proposed)]
    walk.consider(Proposal({"weights": proposed}, log_prior[0] - log_prior[1]))
    sampler.try_splits_and_merges(walk, generator)
    return walk.state


@every_form
@pytest.mark.parametrize("standardize", [False, True])
def test_the_marginal_likelihood_is_that_of_bayes_rule(form, standardize):
    bound = bind(replace(MODEL, form=form, standardize=standardize), VALUES)
    state = bound.simulate_state(6, random.seeded(0))
    # Contrasts are what is left of the samples once each variable's mean is integrated out.
    contrasts = VALUES / VALUES.std(1, keepdims=True) @ linalg.helmert(6).T
    values, unit = (contrasts, 1) if standardize else (VALUES, (VALUES**2).mean())
    for labels, weights, found in zip(
        state["labels"].tolist(), state["weights"].numpy(), bound.log_marginal(state), strict=True
    ):
        arguments = (values, form, labels, weights, *FIXED.values())
        expected = reference.log_marginal_by_bayes_rule(*arguments)
        assert reference.log_marginal(*arguments) == pytest.approx(expected)
        assert found - values.size / 2 * np.log(unit) == pytest.approx(expected)


@every_form
@pytest.mark.parametrize("samples", [4, 30], ids=["singular", "regular"])
def test_low_rank_scores_stay_those_of_a_new_factorisation(form, samples):
    n, generator = 9, random.seeded(1)
    bound = bind(replace(MODEL, form=form), np.random.default_rng(0).normal(size=(n, samples)))
    state = bound.simulate_state(1, generator)
    scan = vertices.start_scan(bound.prior(state), bound.variables.scatter(state))
    for vertex, weight in zip(list(range(n)) * 2, np.linspace(-2, 2, 2 * n), strict=True):
        state["weights"][0, vertex] = weight
        loading, strength = bound.prior(state).loadings_of(state["weights"][:, vertex, None])
        scan.take_out(vertex)
        scores = scan.score(loading[..., None])[0, 0]
        everywhere = {name: value.repeat_interleave(n, 0) for name, value in state.items()}
        everywhere["labels"][:, vertex] = torch.arange(n)
        assert (scores - bound.log_marginal(everywhere)).std() < 1e-9
        slot = random.integers(4, (1, 1), scores, generator)
        scan.put_in(slot, slot, loading, strength)
        state["labels"][0, vertex] = slot


@pytest.mark.parametrize("form", ["covariance", *other_forms])
def test_whole_sweep(form):
    assert agreement(form) > PASS_ABOVE


@pytest.mark.long
@every_form
def test_vertex_moves_alone(form):
    assert agreement(form, vertices_alone, chains=4000, sweeps=12) > PASS_ABOVE


@pytest.mark.long
@every_form
def test_splits_and_merges_alone(form):
    assert agreement(form, split_merge_alone, chains=3000, sweeps=30) > PASS_ABOVE


@pytest.mark.parametrize("form", [long_case("covariance"), "precision", long_case("blocks")])
def test_equal_loadings_with_a_gap_and_a_discount(form):
    model = replace(MODEL, form=form, equal_loadings=True, partition="pitman-yor", discount=0.3)

    state = run(bind(model, with_gaps(VALUES, GAP)), chains=1500, sweeps=6)
    assert p_value(state["labels"], exact(form, equal=True, gap=True, discount=0.3)) > PASS_ABOVE


def geweke(monkeypatch, *, chains=1000, sweeps=10, **settings):
    """Only some of the vertices move in a sweep, as in a large graph."""
    learned = {
        "concentration": Gamma(2.0, 1.0),
        "scale": InverseGamma(3.0, 3.0),
        "dispersion": InverseGamma(4.0, 4.0),
        "degrees": InverseGamma(4.0, 40.0),
    }
    monkeypatch.setattr(sampler, "_FEWEST_VISITS", 4)
    gaps = (0, 1), (0, 2), (3, 2)
    values = with_gaps(np.random.default_rng(0).normal(size=(6, 7)), *gaps)
    bound, step = bind(replace(MODEL, **learned | settings), values), sampler.GraphSampler.step

    def step_from_the_new_gaps(self, state, generator):
        """The sweep updates the gaps from their last values, which come with the fresh data."""
        imputed = self.variables._values.flatten(1)[:, self.variables.gaps]
        return step(self, state | {"imputed": imputed}, generator)

    monkeypatch.setattr(sampler.GraphSampler, "step", step_from_the_new_gaps)

    def summarize(state, data):
        data = data.clone()
        if "imputed" in state:
            data.view(chains, -1)[:, bound.variables.gaps] = state["imputed"]
        # A flat prior on the means leaves only what does not depend on them to be tested.
        data -= data.mean(2, keepdim=True)
        weights, labels = state["weights"], state["labels"]
        products = data[:, 0, 1:3].mul(data[:, 3, 1:3]).sum(1) / state["dispersion"][:, 0]
        summary = partition_summary(state) | {
            "weight": weights[:, 0].abs(),
            "mean weight": weights.abs().log().mean(1),
            "link": products * weights[:, 0] * weights[:, 3] * (labels[:, 0] == labels[:, 3]),
            "gap": data[:, 0, 1].square() / data[:, 0, 3:].square().sum(1),
        }
        hyper = [name for name, prior in (learned | settings).items() if hasattr(prior, "rate")]
        return summary | {name: state[name].flatten() for name in hyper}

    return smallest_p_value(bound, summarize, chains=chains, sweeps=sweeps)


def test_geweke(monkeypatch):
    assert geweke(monkeypatch, standardize=True) > PASS_ABOVE


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"standardize": True},
        {"form": "precision", "partition": "pitman-yor"},
        {"form": "blocks", "standardize": True},
        {"partition": "finite", "concentration": 0.5, "dispersion": 1.0},
    ],
    ids=["covariance", "precision", "blocks", "finite"],
)
def test_geweke_at_length(settings, monkeypatch):
    assert geweke(monkeypatch, chains=4000, sweeps=30, **settings) > PASS_ABOVE


class TestPlantedBugs:
    def test_no_proposal_probability(self, monkeypatch):
        right = Links.split_or_merge
        monkeypatch.setattr(
            Links, "split_or_merge", lambda *given: right(*given)._replace(log_hastings=0)
        )
        assert agreement("covariance", sweeps=3) < FAIL_BELOW

    @pytest.mark.long
    def test_the_centres_determinant_left_out_of_a_vertex_move(self, monkeypatch):
        right = vertices.WholeScan._weigh
        monkeypatch.setattr(
            vertices.WholeScan, "_weigh", lambda self, _, total: right(self, 0 * total, total)
        )
        assert agreement("covariance") < FAIL_BELOW

    @pytest.mark.long
    def test_no_jacobian(self, monkeypatch):
        right = hyperparameters._scaled
        monkeypatch.setattr(
            hyperparameters, "_scaled", lambda *given: right(*given)._replace(log_hastings=0)
        )
        assert geweke(monkeypatch) < FAIL_BELOW

    @pytest.mark.long
    def test_gaps_drawn_with_half_their_spread(self, monkeypatch):
        right = PrecisionDraw.matrix
        monkeypatch.setattr(PrecisionDraw, "matrix", lambda self: 4 * right(self))
        assert geweke(monkeypatch, chains=3000) < FAIL_BELOW

"""The spatial partition against enumeration, against SciPy's densities, and in Geweke's test."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchfclust as tfc
from tests.models.spatial import reference
from tests.models.spatial.maps import lattice, wavy
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE
from tests.support.geweke import smallest_p_value
from tests.support.marks import long_case
from tests.support.samplers import bind, run, with_gaps
from torchfclust import random
from torchfclust.models.spatial.moves import reversible_jump
from torchfclust.models.spatial.regions.voronoi import Voronoi
from torchfclust.models.spatial.regression import effects
from torchfclust.models.spatial.regression.variation import Variation

pytestmark = pytest.mark.exactness

FIXED = tfc.SpatialPartition(
    wavelet="haar",
    boundary=1,
    min_size=1,
    max_regions=3,
    penalty=0.1,
    dependence=(0.3, 0.9),
    spatial_share=0.7,
    inclusion=0.6,
    slab_scale=3.0,
    noise_scale=0.4,
    standardize=False,
)
SIX = lattice(2, 3)
VALUES = with_gaps(
    np.array([[1.1, 0.6], [0.7, 0.9], [-0.5, 0.3], [1.4, -0.2], [-0.1, 0.4], [-0.9, -0.6]]), (4, 1)
)
COVARIATE = np.array([[0.5, -1.0], [1.2, 0.3], [-0.7, 0.8], [0.1, 1.5], [-1.1, -0.4], [0.9, 0.6]])
SCATTERED = np.array([[0, 0], [1.1, 0.2], [2.3, 0], [0.2, 1.2], [1.4, 1.5], [2.2, 1.1], [3.4, 0.7]])


def prior_p_value(coords, chains=600, sweeps=20, from_one=False, **settings):
    """With no observed point, the likelihood is off. Chains start from the prior, or one region."""
    model = replace(FIXED, **settings)
    sampler = bind(model, tfc.Curves(np.full((len(coords), 2), np.nan), coords=coords))
    linked, apart = reference.rook(coords), None
    if coords is SCATTERED:
        linked = sampler.parts.voronoi.sites.graph.toarray()
        apart = np.linalg.norm(coords[:, None] - coords, axis=2)
    exact = reference.partition_prior(
        linked,
        order=model.boundary,
        min_size=model.min_size,
        most=model.max_regions,
        alpha=None if isinstance(model.penalty, tfc.Beta) else model.penalty,
        distance=apart,
    )
    generator = random.seeded(1)
    state = start = (
        run(sampler, chains=chains, sweeps=0)
        if from_one
        else sampler.simulate_state(chains, generator)
    )
    for _ in range(sweeps):
        state, _ = sampler.step(state, generator)
    assert (state["labels"] != start["labels"]).any(1).double().mean() > 0.2
    return reference.p_value(state["labels"], exact)


@cache
def exact_posterior():
    linked = reference.rook(SIX)
    prior = reference.partition_prior(linked, order=1, min_size=1, most=3, alpha=0.1)
    return reference.partition_posterior(prior, linked, VALUES, COVARIATE, FIXED)


def posterior_p_value(chains=800, sweeps=30):
    sampler = bind(FIXED, tfc.Curves(VALUES, coords=SIX, covariates=COVARIATE[:, None]))
    return reference.p_value(
        run(sampler, chains=chains, sweeps=sweeps)["labels"], exact_posterior()
    )


def test_with_the_likelihood_off_the_chain_keeps_the_prior():
    assert prior_p_value(SIX) > PASS_ABOVE


@pytest.mark.long
def test_with_the_likelihood_off_the_chain_reaches_the_prior():
    assert prior_p_value(SIX, sweeps=200, from_one=True) > PASS_ABOVE


@pytest.mark.long
@pytest.mark.parametrize(
    ("coords", "settings"),
    [
        (lattice(2, 4), {"min_size": 2, "penalty": tfc.Beta(1.0, 1.0)}),
        (lattice(2, 4), {"boundary": 0}),
        (SCATTERED, {"boundary": 2}),
    ],
    ids=["a least size", "plain cells", "scattered sites"],
)
def test_other_priors(coords, settings):
    assert prior_p_value(coords, chains=1200, sweeps=40, **settings) > PASS_ABOVE


@pytest.mark.parametrize(("chains", "sweeps"), [(800, 30), long_case(3000, 60)])
def test_the_chain_matches_enumeration(chains, sweeps):
    assert posterior_p_value(chains, sweeps) > PASS_ABOVE


@pytest.mark.long
def test_the_prior_catches_a_reversible_jump_that_forgets_the_choice_sets(monkeypatch):
    monkeypatch.setattr(
        Voronoi, "log_prior", lambda self, c: self._log_centers_prior[self.count(c)]
    )
    assert prior_p_value(SIX) < FAIL_BELOW


@pytest.mark.long
def test_enumeration_catches_a_reversible_jump_without_its_proposal_ratio(monkeypatch):
    right = reversible_jump.propose

    def wrong(*arguments):
        proposal = right(*arguments)
        return proposal._replace(log_ratio=proposal.log_ratio.clamp(max=0))

    monkeypatch.setattr(reversible_jump, "propose", wrong)
    assert posterior_p_value() < FAIL_BELOW


class WithFreshGaps:
    """Given the parameters, gaps and observed points are dependent: they are drawn together."""

    def __init__(self, sampler, data=None):
        self.sampler, self.data = sampler, data
        self.simulate_state, self.simulate_data = sampler.simulate_state, sampler.simulate_data

    def observe(self, data):
        return WithFreshGaps(self.sampler.observe(data), data)

    def step(self, state, generator):
        imputed = self.sampler.parts.data.at_gaps(self.data)
        return self.sampler.step(state | {"imputed": imputed}, generator)


def geweke_p_value(shape=(2, 3), chains=500, sweeps=20, regions=3):
    coords, rng = lattice(*shape), np.random.default_rng(0)
    covariates = rng.normal(size=(len(coords), 1, 3)) + 0.5 * rng.normal(size=(len(coords), 2, 3))
    values = with_gaps(np.zeros((len(coords), 3)), (0, 1), (0, 2), (4, 0))
    model = replace(
        FIXED,
        max_regions=regions,
        penalty=tfc.Beta(1.0, 6.0),
        spatial_share=(0.3, 0.9),
        inclusion=tfc.Beta(2.0, 2.0),
        slab_scale=tfc.InverseGamma(3.0, 1.5),
        noise_scale=tfc.InverseGamma(3.0, 2.0),
    )
    sampler = bind(model, tfc.Curves(values, coords=coords, covariates=covariates))
    parts = sampler.parts

    def summarize(state, data):
        labels, chain = state["labels"], torch.arange(chains)
        effects, scale, variance, structure, center = (
            state[name][chain, labels[:, 0]]
            for name in ("effects", "scale", "variance", "structure", "centers")
        )
        state = state if "imputed" in state else state | {"imputed": parts.data.at_gaps(data)}
        residuals = sampler.observe(data).parts.residuals(state)
        partition = {
            "regions": sampler.trace(state)["n_clusters"],
            "size": (labels == labels[:, :1]).sum(1),
        }
        return (partition if regions > 1 else {}) | {
            "centre": center,
            "intercept": effects[:, 0, 0] / scale.sqrt(),
            "effect": effects[:, 1, 1] / scale.sqrt(),
            "two effects": effects[:, 1, 0] * effects[:, 2, 0] / scale,
            "included": effects.count_nonzero((1, 2)),
            "scale": scale,
            "variance": variance[:, 0] / scale,
            "structure": structure[:, 1],
            "gap": state["imputed"][:, 0],
            "residual": residuals[:, 0].square().div(variance).sum(1),
            "roughness": (residuals[:, 0] - residuals[:, 1]).square().div(variance).sum(1),
        }

    return smallest_p_value(WithFreshGaps(sampler), summarize, chains=chains, sweeps=sweeps)


@pytest.mark.parametrize(
    ("shape", "chains", "sweeps"), [((2, 3), 500, 25), long_case((2, 4), 2000, 50)], ids=str
)
def test_geweke(shape, chains, sweeps):
    assert geweke_p_value(shape, chains, sweeps) > PASS_ABOVE


def test_geweke_catches_a_scan_that_forgets_the_old_values(monkeypatch):
    right = effects._scan
    monkeypatch.setattr(
        effects, "_scan", lambda gram, pull, before, *rest: right(gram, pull, 0 * before, *rest)
    )
    assert geweke_p_value(chains=300, sweeps=3, regions=1) < FAIL_BELOW


def boundary_p_value():
    """From joint draws, one relabelling must keep the boundary's mean length."""
    model = replace(FIXED, boundary=2, max_regions=2, penalty=0.01, dependence=0.9)
    sampler = bind(model, tfc.Curves(np.zeros((10, 4)), coords=lattice(2, 5)))
    generator = random.seeded(0)
    state = sampler.simulate_state(20_000, generator)
    state = {name: value[state["centers"][:, 1] < 10] for name, value in state.items()}
    state = {name: value.repeat_interleave(8, 0) for name, value in state.items()}
    state["effects"], state["variance"] = 0 * state["effects"], torch.ones_like(state["variance"])
    sampler = sampler.observe(sampler.simulate_data(state, generator))
    parts, layout = sampler.parts, sampler.parts.layout(state)
    modes, variances = (
        layout.analyze(parts.residuals(state)),
        parts.variation.by_mode(state, layout),
    )
    field = layout.synthesize(parts.variation.draw_field(modes, *variances, generator))
    after = sampler.draw_partition(state, field, layout, False, generator)[0]
    change = sampler.trace(after)["boundary_length"] - sampler.trace(state)["boundary_length"]
    assert change.count_nonzero() > 200
    return stats.ttest_1samp(change.view(-1, 8).double().mean(1), 0).pvalue


@pytest.mark.long
def test_boundary_correction_needs_its_determinants(monkeypatch):
    assert boundary_p_value() > PASS_ABOVE
    monkeypatch.setattr(
        Variation, "log_determinant", lambda self, state, _: 0 * state["scale"][:, 0]
    )
    assert boundary_p_value() < FAIL_BELOW


@pytest.mark.parametrize("side", [5, 8], ids=["whole maps", "region by region"])
def test_the_evidence_is_a_mixture_of_students_densities(side):
    coords, labels = lattice(side, side), wavy(side)
    residuals = np.random.default_rng(0).normal(size=(side**2, 2))
    parts = bind(FIXED, tfc.Curves(residuals, coords=coords)).parts
    state = {
        "labels": torch.tensor(2 * labels)[None],
        "centers": torch.zeros(1, 3),
        "scale": torch.tensor([[0.5, 9.0, 2.0]]).double(),
    }
    exact, linked = 0.0, reference.rook(coords)
    for sites, scale in zip(reference.regions(labels), (0.5, 2.0), strict=True):
        shapes = [reference.site_covariance(linked, sites, 0.7, d) for d in FIXED.dependence]
        students = [stats.multivariate_t(shape=scale * shape, df=6) for shape in shapes]
        each = [student.logpdf(residuals[list(sites)].T) for student in students]
        exact += special.logsumexp(each, axis=0, b=0.5).sum()
    assert float(parts.evidence(state, torch.tensor(residuals)[None]).total) == pytest.approx(exact)

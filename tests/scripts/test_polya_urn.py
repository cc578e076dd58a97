"""The baseline must be right before its speed means anything."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import special, stats

from scripts.benchmark.peers.polya_urn import PolyaUrn

pytestmark = pytest.mark.long

NOISE, SLAB_SHAPE, SLAB_RATES, CONCENTRATION = (3.0, 0.8), 2.5, (6.0, 3.0), (2.0, 1.5)
PRIORS = {
    "noise_prior": NOISE,
    "slab_prior": (SLAB_SHAPE, SLAB_RATES),
    "concentration_prior": CONCENTRATION,
}
CURVES = np.array([[1.2, 0.9, 0.1], [0.8, 1.3, -0.4], [-0.9, 0.2, 0.8], [-0.3, -1.0, 0.3]])


def canonical(labels):
    first_seen = {}
    return tuple(first_seen.setdefault(label, len(first_seen)) for label in labels)


def quadrature(prior, nodes):
    """Points and weights on an even grid in the logarithm."""
    points = np.geomspace(prior.ppf(1e-7), prior.isf(1e-7), nodes)
    weights = prior.pdf(points) * points
    return points, weights / weights.sum()


def cluster_density(members, variances):
    """With β and σ² integrated out, a cluster's stacked curves are one multivariate t."""
    shape, rate = NOISE
    shared_mean = np.kron(np.ones((len(members), len(members))), np.diag(variances))
    scale = rate / shape * (np.eye(members.size) + shared_mean)
    return stats.multivariate_t.pdf(members.ravel(), shape=scale, df=2 * shape)


def exact_posterior(curves):
    """The probability of each (partition, number of details included), and the mean of α."""
    n, details = len(curves), curves.shape[1] - 1
    alphas, alpha_weights = quadrature(stats.gamma(CONCENTRATION[0], 0, 1 / CONCENTRATION[1]), 200)
    scales = [np.transpose(quadrature(stats.invgamma(SLAB_SHAPE, 0, r), 14)) for r in SLAB_RATES]
    partitions = {canonical(labels) for labels in itertools.product(range(n), repeat=n)}
    groups = {p: [tuple(np.flatnonzero(np.equal(p, k))) for k in set(p)] for p in partitions}
    subsets = set(itertools.chain(*groups.values()))

    evidence = Counter()
    for (coarse, coarse_weight), (fine, fine_weight) in itertools.product(*scales):
        for included in itertools.product([0, 1], repeat=details):
            count = sum(included)
            weight = coarse_weight * fine_weight * special.beta(1 + count, 1 + details - count)
            variances = [coarse, *(fine * np.array(included))]
            density = {rows: cluster_density(curves[list(rows)], variances) for rows in subsets}
            for partition in partitions:
                evidence[partition, count] += weight * np.prod(
                    [*map(density.get, groups[partition])]
                )

    joint = {}
    for (partition, count), likelihood in evidence.items():
        sizes = np.bincount(partition)
        ewens = alphas ** len(sizes) * special.gamma(sizes).prod() / special.poch(alphas, n)
        joint[partition, count] = likelihood * ewens * alpha_weights
    total = np.sum(list(joint.values()))
    probabilities = {state: mass.sum() / total for state, mass in joint.items()}
    return probabilities, sum(joint.values()) @ alphas / total


# With two details at one level, their shared π matters too.
def test_draws_match_exact_enumeration():
    urn = PolyaUrn(CURVES, (0, 1, 1), np.zeros((40, 4)), **PRIORS, threads=1)
    visits, concentrations = Counter(), []
    for _ in range(250):
        urn.advance(15)
        for chain in urn.chains:
            visits[canonical(chain.labels), chain.hyper.included[1:].sum()] += 1
            concentrations.append(chain.hyper.concentration[0])

    probabilities, mean_concentration = exact_posterior(CURVES)
    observed = [visits[state] for state in probabilities]
    expected = visits.total() * np.array(list(probabilities.values()))
    assert stats.chisquare(observed, expected).pvalue > 1e-3
    assert stats.ttest_1samp(concentrations, mean_concentration).pvalue > 1e-3


def test_misplaced_curves_return_to_their_planted_clusters():
    rng = np.random.default_rng(0)
    planted = np.repeat(np.arange(9), 20)
    curves = 3 * rng.normal(size=(9, 64))[planted] + 0.3 * rng.normal(size=(180, 64))
    start = planted.copy()
    start[::10] = rng.integers(9, size=18)
    urn = PolyaUrn(curves, [0] + [1] * 63, [start, start], **PRIORS)
    urn.advance(20)
    assert [canonical(labels) for labels in urn.labels] == [tuple(planted)] * 2


def test_every_curve_can_open_its_own_cluster():
    curves = 10 * np.random.default_rng(0).normal(size=(70, 32))
    priors = PRIORS | {"concentration_prior": (1e12, 1.0), "noise_prior": (1e6, 1e6)}
    urn = PolyaUrn(curves, [0] + [1] * 31, np.zeros((1, 70)), **priors)
    urn.advance(10)
    assert sorted(urn.labels[0]) == list(range(70))


def test_draws_depend_on_neither_threads_nor_the_length_of_a_call():
    one, two = (PolyaUrn(CURVES, (0, 1, 1), np.zeros((8, 4)), **PRIORS, threads=t) for t in (1, 2))
    one.advance(30)
    two.advance(10)
    two.advance(20)
    assert np.array_equal(one.labels, two.labels)
    assert len(np.unique(one.labels, axis=0)) > 1


def test_labels_of_the_wrong_length_are_refused():
    with pytest.raises(ValueError, match=r"labels \(chains, n\)"):
        PolyaUrn(CURVES, (0, 1, 1), np.zeros((2, 5)), **PRIORS)

"""The spatial partition's prior and likelihood on a small map, with NumPy and SciPy alone."""

import itertools
import math
from collections import Counter
from functools import cache

import numpy as np
from scipy import integrate, special, stats
from scipy.sparse.csgraph import connected_components, shortest_path

HAAR = np.array([[1.0, 1.0], [1.0, -1.0]]) / np.sqrt(2)


def rook(coords):
    return (np.abs(coords[:, None] - coords).sum(2) == 1).astype(float)


def canonical(labels):
    """Numbered by first appearance."""
    numbers = {}
    return tuple(numbers.setdefault(label, len(numbers)) for label in labels)


def regions(labels):
    return [tuple(np.flatnonzero(np.array(labels) == label)) for label in np.unique(labels)]


def is_contiguous(labels, linked):
    together = np.equal.outer(labels, labels)
    return connected_components(linked * together)[0] == len(set(labels))


def choice_sets(centers, distance, steps, order):
    """Section 3 of the paper. With order 0, a tie goes to the first centre."""
    near = [np.flatnonzero(np.isclose(row, row.min())) for row in distance[:, centers]]
    if order == 0:
        return [[tied[0]] for tied in near]
    return [
        sorted({*tied, *(near[o][0] for o in np.flatnonzero(row <= order) if len(near[o]) == 1)})
        for tied, row in zip(near, steps, strict=True)
    ]


def partition_prior(linked, *, order, min_size, most, alpha=None, distance=None):
    """{labels: probability}. α is uniform unless it is given."""
    n, steps, found = len(linked), shortest_path(linked), Counter()
    distance = steps if distance is None else distance
    for count in range(1, most + 1):

        def given(alpha, count=count):
            return alpha * (1 - alpha) ** (count - 1) / (1 - (1 - alpha) ** most)

        of_count = integrate.quad(given, 0, 1)[0] if alpha is None else given(alpha)
        every = list((itertools.combinations if order else itertools.permutations)(range(n), count))
        for centers in every:
            sets = choice_sets(list(centers), distance, steps, order)
            weight = of_count / len(every) / math.prod(map(len, sets))
            for labels in itertools.product(*sets):
                if len(set(labels)) == count:
                    found[canonical(labels)] += weight
    allowed = {
        labels: weight
        for labels, weight in found.items()
        if min(np.bincount(labels)) >= min_size and is_contiguous(labels, linked)
    }
    return {labels: weight / sum(allowed.values()) for labels, weight in allowed.items()}


def site_covariance(linked, sites, share, dependence):
    """Of a region's random effects and noise, for a variance of 1."""
    inner, identity = linked[np.ix_(sites, sites)], np.eye(len(sites))
    precision = (1 - dependence) * identity + dependence * (np.diag(inner.sum(1)) - inner)
    field = share * (1 - dependence + dependence * linked.sum(1).mean())
    return (1 - share) * identity + field * np.linalg.inv(precision)


def partition_posterior(prior, linked, values, covariate, model):
    """For Haar curves of two points, one covariate, and a fixed π, λ, σ² and ω."""
    nodes, weights = special.roots_genlaguerre(10, 2)
    variances, weights = 3 * model.noise_scale / nodes, weights / weights.sum()
    slab = model.noise_scale * model.slab_scale
    patterns = np.array(list(itertools.product([0, 1], repeat=4)))
    chances = np.where(patterns, model.inclusion, 1 - model.inclusion).prod(1)

    @cache
    def likelihood(sites):
        rows = list(sites)
        seen = ~np.isnan(values[rows].ravel())
        y, intercept = values[rows].ravel()[seen], np.tile(HAAR.T, (len(rows), 1))
        design = np.hstack([intercept, covariate[rows].reshape(-1, 1) * intercept])[seen]
        of_effects = slab * (design * patterns[:, None]) @ design.T
        shapes = [site_covariance(linked, rows, model.spatial_share, d) for d in model.dependence]
        first, second = (
            np.array(
                [v * np.kron(s, np.outer(w, w))[seen][:, seen] for s in shapes for v in variances]
            )
            for w in HAAR
        )
        factor = np.linalg.cholesky(of_effects[:, None, None] + first[:, None] + second)
        white = np.zeros(factor.shape[:-1])
        for at in range(len(y)):
            white[..., at] = (y[at] - (factor[..., at, :] * white).sum(-1)) / factor[..., at, at]
        density = (stats.norm.pdf(white) / np.einsum("...ii->...i", factor)).prod(-1)
        each = np.tile(weights, len(shapes)) / len(shapes)
        return np.einsum("gab,g,a,b", density, chances, each, each)

    joint = {labels: p * math.prod(map(likelihood, regions(labels))) for labels, p in prior.items()}
    return {labels: p / sum(joint.values()) for labels, p in joint.items()}


def p_value(labels, probabilities):
    """Pearson's test of independent draws (chain, n), with the rare partitions pooled."""
    counts = Counter(map(canonical, labels.tolist()))
    assert counts.keys() <= probabilities.keys(), "a draw is outside the prior's support"
    observed = np.array([counts[partition] for partition in probabilities])
    expected = len(labels) * np.array(list(probabilities.values()))
    common = expected >= 5
    assert common.sum() >= 10, "the distribution is too concentrated to test anything"
    observed, expected = (np.append(x[common], x[~common].sum()) for x in (observed, expected))
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 1)).sum()
    return stats.chi2.sf(statistic, (expected > 0).sum() - 1)

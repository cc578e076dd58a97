"""Exact posteriors over the partitions of a few curves, computed with SciPy alone."""

import itertools
import math
from functools import cache

import numpy as np
from scipy import integrate, special, stats

# A right sampler fails one run in 10,000; the seeds are fixed, so it never does here.
PASS_ABOVE = 1e-4
FAIL_BELOW = 1e-8


@cache
def partitions(n):
    """Every partition of n items, as labels numbered by first appearance."""
    if n == 1:
        return [(0,)]
    return [(*head, last) for head in partitions(n - 1) for last in range(max(head) + 2)]


def blocks(labels):
    return [np.flatnonzero(np.array(labels) == cluster) for cluster in range(max(labels) + 1)]


def pitman_yor(concentration, discount=0.0):
    """A partition's probability, by seating the items one at a time."""

    def probability(labels):
        result = 1.0
        for seated, label in enumerate(labels[1:], 1):
            size, clusters = labels[:seated].count(label), max(labels[:seated]) + 1
            weight = size - discount if size else concentration + discount * clusters
            result *= weight / (seated + concentration)
        return result

    return probability


def with_gamma_concentration(shape, rate, discount=0.0):
    def probability(labels):
        def integrand(alpha):
            return (
                pitman_yor(alpha, discount)(labels) * alpha ** (shape - 1) * np.exp(-rate * alpha)
            )

        return integrate.quad(integrand, 0, np.inf)[0] * rate**shape / special.gamma(shape)

    return probability


def finite_mixture(mean_components, weight):
    def probability(labels):
        total, sizes = 0.0, np.bincount(labels)
        for components in range(len(sizes), 80):
            by_counts = special.poch(weight, sizes).prod() / special.poch(
                components * weight, len(labels)
            )
            prior = stats.poisson.pmf(components - 1, mean_components - 1)
            total += prior * math.perm(components, len(sizes)) * by_counts
        return total

    return probability


def exact_posterior(n, prior, log_likelihood):
    log_joint = [np.log(prior(labels)) + log_likelihood(labels) for labels in partitions(n)]
    return special.softmax(log_joint)


def partition_counts(labels):
    """How often each partition occurs among labels (chain, n)."""
    labels = np.asarray(labels)
    pairs = list(itertools.combinations(range(labels.shape[1]), 2))

    def code(rows):
        return sum((rows[:, a] == rows[:, b]) << bit for bit, (a, b) in enumerate(pairs))

    return (code(labels)[:, None] == code(np.array(partitions(labels.shape[1])))).sum(0)


def p_value(labels, probabilities):
    """Pearson's test of independent draws (chain, n), with the rare partitions pooled."""
    observed = partition_counts(labels)
    expected = probabilities * observed.sum()
    common = expected >= 5
    assert common.sum() >= 10, "the posterior is too concentrated to test anything"
    observed = np.append(observed[common], observed[~common].sum())
    expected = np.append(expected[common], expected[~common].sum())
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 1)).sum()
    return stats.chi2.sf(statistic, (expected > 0).sum() - 1)

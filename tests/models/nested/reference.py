"""The nested mixture's exact posterior for a few points, from SciPy densities and urn schemes."""

import itertools
from functools import cache

import numpy as np
from scipy import special, stats

from tests.support.enumeration import blocks, partitions, pitman_yor


def log_student_chain(z, mean_precision, degrees, scale):
    """The normal-inverse-Wishart marginal of points, as one predictive density after another."""
    d, total, center = z.shape[1], 0.0, np.zeros(z.shape[1])
    for point in z:
        shape = scale * (mean_precision + 1) / (mean_precision * (degrees - d + 1))
        total += stats.multivariate_t.logpdf(point, center, shape, degrees - d + 1)
        offset, share = point - center, 1 / (mean_precision + 1)
        scale = scale + (1 - share) * np.outer(offset, offset)
        center, mean_precision, degrees = center + share * offset, mean_precision + 1, degrees + 1
    return total


def log_blur_factor(x, blur, mean_precision, degrees, scale):
    """log E exp(−Σ blur / 2σ²) over the posterior of σ², the variance of one predictor x."""
    rate = (scale + (x**2).sum() - x.sum() ** 2 / (mean_precision + len(x))) / 2
    precision = stats.gamma((degrees + len(x)) / 2, scale=1 / rate)
    return np.log(precision.expect(lambda value: np.exp(-value * blur.sum() / 2)))


def own_atoms(groups, atoms, concentration):
    """The probability of a partition of the points into atoms, given each point's cluster."""
    if any(len(set(groups[block])) > 1 for block in blocks(atoms)):
        return 0.0
    within = [_renumbered(np.array(atoms)[groups == group]) for group in set(groups)]
    return np.prod([pitman_yor(concentration)(labels) for labels in within])


def common_atoms(groups, atoms, concentration):
    """The same, summed over every order of the atoms and every run of unused ones between them."""
    counts = [np.bincount(groups[block], minlength=groups.max() + 1) for block in blocks(atoms)]

    def broken(here, later):
        return np.prod(concentration * special.beta(1 + here, concentration + later))

    @cache
    def from_here(left):
        if not left:
            return 1.0
        waiting = sum(counts[atom] for atom in left)
        first = (broken(counts[a], waiting - counts[a]) * from_here(left - {a}) for a in left)
        return sum(first) / (1 - broken(0, waiting))

    return from_here(frozenset(range(len(counts))))


def joint_posterior(curve, log_marginal, concentration, atoms_prior):
    """Probabilities (partition of the curves, partition of the points)."""
    of_block = cache(lambda block: log_marginal(list(block)))
    pairs = itertools.product(partitions(curve.max() + 1), partitions(len(curve)))
    weights = [
        pitman_yor(concentration)(labels)
        * atoms_prior(np.array(labels)[curve], atoms)
        * np.exp(sum(of_block(tuple(block)) for block in blocks(atoms)))
        for labels, atoms in pairs
    ]
    return np.reshape(weights, (-1, len(partitions(len(curve))))) / sum(weights)


def _renumbered(labels):
    numbers = {}
    return tuple(numbers.setdefault(label, len(numbers)) for label in labels)

"""The exact posterior of the ties among a few curves, computed with SciPy alone.

A pattern of ties is a partition of the n curves and one more item, whose block is the zeros.
"""

import itertools

import numpy as np
import torch
from scipy import stats

from tests.support.enumeration import blocks, partitions, pitman_yor


def pattern_weights(n, concentration, inclusion, density):
    """Each pattern's prior times `density(shared)`, where (n, n) marks a common slab atom."""
    weights = dict.fromkeys(partitions(n + 1), 0.0)
    for labels in partitions(n):
        for in_slab in itertools.product((False, True), repeat=len(blocks(labels))):
            prior = pitman_yor(concentration)(labels)
            prior *= np.where(in_slab, inclusion, 1 - inclusion).prod()
            codes = np.where(np.take(in_slab, labels), labels, -1)
            names = {}
            pattern = tuple(names.setdefault(code, len(names)) for code in [*codes, -1])
            weights[pattern] += prior * density(np.equal.outer(codes, codes) & (codes >= 0))
    return np.array(list(weights.values()))


def complete_weights(values, concentration, inclusion, slab, variance):
    """For one coefficient's values (n,)."""

    def density(shared):
        covariance = variance * (np.eye(len(values)) + slab * shared)
        return stats.multivariate_normal.pdf(values, cov=covariance)

    return pattern_weights(len(values), concentration, inclusion, density)


def patterns(sampler, state, coefficient=0):
    """(chain, n + 1)"""
    codes = sampler.tie_codes(state)[:, coefficient]
    return torch.nn.functional.pad(codes, (0, 1), value=-1)

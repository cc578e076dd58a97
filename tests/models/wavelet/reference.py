"""The wavelet mixture's marginal likelihood, from dense SciPy densities of four-point curves."""

import itertools
from functools import cache

import numpy as np
import pywt
from scipy import linalg, special, stats

from tests.support.enumeration import blocks

HAAR = np.hstack(pywt.wavedec(np.eye(4), "haar", "periodization", level=2)).T


def log_likelihood(values, model):
    """labels -> log p(observed values | partition), for a model whose settings are all fixed."""

    def summed_over_indicators(labels):
        terms = []
        for details in itertools.product([0, 1], repeat=3):
            prior = np.prod([model.inclusion if on else 1 - model.inclusion for on in details])
            if prior:
                slab = model.slab_scale * np.array([1, *details])
                terms.append(np.log(prior) + given_slab(values, labels, slab, model))
        return special.logsumexp(terms)

    return summed_over_indicators


def given_slab(values, labels, slab, model):
    clusters = [tuple(map(bytes, values[members])) for members in blocks(labels)]
    sharing_noise = [clusters] if model.noise == "shared" else [[each] for each in clusters]
    settings = tuple(slab), model.noise, model.noise_prior
    return sum(_of_clusters(tuple(group), *settings) for group in sharing_noise)


@cache
def _of_clusters(packed, slab, noise, prior):
    """Of clusters with one variance, whose curves come as bytes so that the cache can know them."""
    clusters = [np.array([*map(np.frombuffer, curves)]) for curves in packed]
    if noise == "coefficient":
        return _by_coefficient(*clusters, slab, prior)
    signal = HAAR.T @ np.diag(slab) @ HAAR
    shapes = [np.eye(c.size) + np.kron(np.ones((len(c), len(c))), signal) for c in clusters]
    points = np.vstack(clusters).ravel()
    seen = ~np.isnan(points)
    if not seen.any():
        return 0.0
    return _density(linalg.block_diag(*shapes)[np.ix_(seen, seen)], prior)(points[seen])


def _by_coefficient(cluster, slab, prior):
    """Up to two missing points are integrated on a grid that reaches far into the tails."""
    gaps = np.isnan(cluster)
    nodes, step = np.linspace(-4, 4, 61, retstep=True)
    grid = np.array(list(itertools.product(nodes, repeat=gaps.sum())))
    completed = np.repeat(cluster[None], len(grid), axis=0)
    completed[:, gaps] = np.sinh(grid)
    log_weights = np.log(step * np.cosh(grid)).sum(1)
    coefficients = completed @ HAAR.T
    density = sum(
        _density(np.eye(len(cluster)) + slab[t], prior)(coefficients[:, :, t]) for t in range(4)
    )
    return special.logsumexp(density + log_weights)


def _density(shape, prior):
    if isinstance(prior, float):
        return stats.multivariate_normal(cov=prior * shape).logpdf
    return stats.multivariate_t(shape=prior.rate / prior.shape * shape, df=2 * prior.shape).logpdf

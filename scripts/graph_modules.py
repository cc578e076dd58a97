"""Variables with planted modules, made in several ways. Each gives values (n, p) and classes.

A variable that is in no module has a class to itself.
"""

import numpy as np
from scipy.linalg import block_diag

FOUR = (15, 15, 15, 15)


def planted(block, sizes=FOUR, samples=200, *, alone=0, flipped=False, seed=0):
    """`block(size, rng)` gives a module's covariance. The variables come in a random order."""
    rng = np.random.default_rng(seed)
    covariance = block_diag(*(block(size, rng) for size in sizes), np.eye(alone))
    n = len(covariance)
    classes = np.repeat(np.arange(len(sizes) + alone), [*sizes, *[1] * alone])
    values = np.linalg.cholesky(covariance) @ rng.normal(size=(n, samples))
    if flipped:
        values[::2] *= -1
    order = rng.permutation(n)
    return values[order], classes[order]


def one_factor(lowest, highest):
    """With loadings between these. If they are equal, so are all the correlations."""

    def block(size, rng):
        loadings = rng.uniform(lowest, highest, size)
        return np.outer(loadings, loadings) + np.diag(1 - loadings**2)

    return block


def equal_precision(link):
    """All the off-diagonal entries of the precision are `link`, and its diagonal is 1."""
    return lambda size, rng: np.linalg.inv(link + (1 - link) * np.eye(size))


def sparse_precision(density):
    """A ring and this share of the other pairs are edges, of either sign."""

    def block(size, rng):
        ring = np.roll(np.eye(size, dtype=bool), 1, axis=0)
        edges = ring | ring.T | (rng.random((size, size)) < density)
        weights = rng.uniform(0.5, 1, (size, size)) * rng.choice([-1, 1], (size, size))
        links = np.triu(edges * weights, 1)
        links += links.T
        return np.linalg.inv(links + (0.2 - np.linalg.eigvalsh(links)[0]) * np.eye(size))

    return block


def chain(correlation):
    """Each variable depends on the one before it alone."""
    return lambda size, rng: correlation ** abs(np.arange(size)[:, None] - np.arange(size))

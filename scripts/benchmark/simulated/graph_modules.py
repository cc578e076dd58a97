"""Variables with planted modules, made in several ways. Each gives values (n, p) and classes.

A variable that is in no module has a class to itself.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

FOUR = (15, 15, 15, 15)

Block = Callable[[int, np.random.Generator], np.ndarray]
"""Given a size, a module's covariance."""


def planted(
    block: Block,
    sizes: Sequence[int] = FOUR,
    samples: int = 200,
    *,
    alone: int = 0,
    flipped: bool = False,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """The variables come in a random order. `alone` are in no module; `flipped` negates half."""
    rng = np.random.default_rng(seed)
    covariance = block_diag(*(block(size, rng) for size in sizes), np.eye(alone))
    n = len(covariance)
    classes = np.repeat(np.arange(len(sizes) + alone), [*sizes, *[1] * alone])
    values = np.linalg.cholesky(covariance) @ rng.normal(size=(n, samples))
    if flipped:
        values[::2] *= -1
    order = rng.permutation(n)
    return values[order], classes[order]


def one_factor(lowest: float, highest: float) -> Block:
    """With loadings between these. If they are equal, so are all the correlations."""

    def block(size: int, rng: np.random.Generator) -> np.ndarray:
        loadings = rng.uniform(lowest, highest, size)
        return np.outer(loadings, loadings) + np.diag(1 - loadings**2)

    return block


def equal_precision(link: float) -> Block:
    """All the off-diagonal entries of the precision are `link`, and its diagonal is 1."""
    return lambda size, rng: np.linalg.inv(link + (1 - link) * np.eye(size))


def sparse_precision(density: float) -> Block:
    """A ring and this share of the other pairs are edges, of either sign."""

    def block(size: int, rng: np.random.Generator) -> np.ndarray:
        ring = np.roll(np.eye(size, dtype=bool), 1, axis=0)
        edges = ring | ring.T | (rng.random((size, size)) < density)
        weights = rng.uniform(0.5, 1, (size, size)) * rng.choice([-1, 1], (size, size))
        links = np.triu(edges * weights, 1)
        links += links.T
        return np.linalg.inv(links + (0.2 - np.linalg.eigvalsh(links)[0]) * np.eye(size))

    return block


def chain(correlation: float) -> Block:
    """Each variable depends on the one before it alone."""
    return lambda size, rng: correlation ** abs(np.arange(size)[:, None] - np.arange(size))

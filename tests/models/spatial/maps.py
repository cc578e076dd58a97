"""Maps with planted regions."""

import numpy as np

import torchfclust as tfc


def lattice(rows, columns):
    """(n, 2) row by row."""
    return np.indices((rows, columns)).reshape(2, -1).T.astype(float)


def wavy(side=12):
    """Two regions whose boundary winds, so that neither is convex."""
    row, column = lattice(side, side).T
    return (column > (side - 1) / 2 + 1.9 * np.sin(2 * np.pi * row / (side - 3))).astype(int)


def corner(side=12):
    """A square, and the L around it."""
    return (lattice(side, side) < side // 2).all(1).astype(int)


def figure_one(panel):
    """Nine by nine, after the paper's account of its Figure 1: (a) a boundary that swings about a
    row, and (b) a diagonal whose tied sites belong to either side."""
    row, column = lattice(9, 9).T.astype(int)
    if panel == "a":
        return (row >= np.array([4, 5, 6, 5, 4, 3, 3, 4, 5])[column]).astype(int)
    return ((row > column) | ((row == column) & (row % 3 != 1) & (row != 6))).astype(int)


def responding(classes, coords, m=32, noise=0.5, field=0.3, seed=0):
    """Curves whose classes differ only in the effect of the first of two covariates.

    Returns the curves and that effect (class, m). The random effects are smooth over the whole map.
    """
    rng, t, n = np.random.default_rng(seed), np.arange(m) / m, len(classes)
    covariates = rng.normal(size=(n, 2, m))
    phases = 2 * np.pi * np.arange(classes.max() + 1)[:, None] / (classes.max() + 1)
    effect = 0.5 + np.sin(2 * np.pi * t + phases)
    weights = np.exp(-((coords[:, None] - coords) ** 2).sum(2) / 4)
    smooth = weights @ rng.normal(size=(n, m)) / np.linalg.norm(weights, axis=1, keepdims=True)
    signal = 3 + np.cos(2 * np.pi * t) + covariates[:, 0] * effect[classes] + 0.7 * covariates[:, 1]
    values = signal + field * smooth + noise * rng.normal(size=(n, m))
    return tfc.Curves(values, coords=coords, covariates=covariates), effect

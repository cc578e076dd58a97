"""Curves whose means are known."""

import numpy as np

SHAPES = ("smooth", "doppler", "flat", "random")


def class_means(shape, classes, m, rng):
    t, k = (np.arange(m) + 0.5) / m, np.arange(classes)[:, None]
    if shape == "smooth":
        return np.sin(2 * np.pi * (k + 1) * t)
    if shape == "doppler":
        return 2 * np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05 + 0.03 * k))
    return k + 0 * t if shape == "flat" else rng.normal(size=(classes, m))


def in_white_noise(shape, classes, n, seed, m=128, noise=0.2):
    """The means, the labels, the curves, and as many more curves with the same labels."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % classes
    means = class_means(shape, classes, m, rng)
    return means, labels, *(means[labels] + noise * rng.normal(size=(2, n, m)))


def on_a_lattice(levels, m, share, seed, n=60):
    """Three random patterns of whole numbers, with a share of the cells changed, and the labels."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 3
    values = rng.integers(levels, size=(3, m))[labels]
    changes = rng.integers(1, levels, size=(n, m)) * (rng.random((n, m)) < share)
    return ((values + changes) % levels).astype(float), labels

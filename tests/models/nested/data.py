"""Profiles with a known answer, for the nested mixture."""

import numpy as np

import torchfclust as tfc

SHAPES = [
    lambda x: np.sin(2 * np.pi * x),
    lambda x: 8 * (x - 0.5) ** 2 - 1,
    lambda x: np.tanh(12 * (x - 0.5)),
    lambda x: 2 * np.exp(-30 * (x - 0.4) ** 2) - 0.7,
]


def planted_profiles(n=60, points=(30, 80), noise=0.15, shapes=SHAPES, seed=0):
    """Curves of some shapes, each with its own random x from 0 to 1, and their classes."""
    rng, classes = np.random.default_rng(seed), np.arange(n) % len(shapes)
    curve = np.repeat(np.arange(n), rng.integers(points[0], points[1] + 1, n))
    x = rng.random(len(curve))
    y = np.choose(classes[curve], [shape(x) for shape in shapes])
    return tfc.Profiles(curve, x, y + noise * rng.normal(size=len(x))), classes


def sharing_profiles(n=20, points=40, seed=0):
    """Two groups: half of all points come from one Gaussian, and half from the group's own."""
    rng, classes = np.random.default_rng(seed), np.arange(n) % 2
    curve = np.repeat(np.arange(n), points)
    centers = np.array([[0.0, 0.0], [4.0, 3.0], [4.0, -3.0]])
    component = rng.integers(0, 2, len(curve)) * (1 + classes[curve])
    return tfc.Profiles(curve, *(centers[component] + rng.normal(size=(len(curve), 2))).T), classes

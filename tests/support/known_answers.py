"""Curves whose groups anyone would see. Each function of a seed gives values and classes."""

from functools import partial

import numpy as np


def waves(m):
    t = np.arange(m) / m
    return np.stack([np.sin(2 * np.pi * t), np.cos(2 * np.pi * t), np.sin(4 * np.pi * t)])


def process(rng, n, m=64, length_scale=0.2, rough=False):
    t = np.arange(m) / m
    apart = np.abs(t - t[:, None]) / length_scale
    values, axes = np.linalg.eigh(np.exp(-apart if rough else -(apart**2) / 2))
    return rng.normal(size=(n, m)) @ (axes * np.sqrt(values.clip(min=0))).T


def seeded(function):
    return lambda seed, **settings: function(np.random.default_rng(seed), **settings)


@seeded
def oscillating_minority(rng, amplitude=20, noise=0.05, n=200, few=15):
    classes = (np.arange(n) < few).astype(int)
    values = rng.normal(size=(n, 3)) @ waves(64) + noise * rng.normal(size=(n, 64))
    return values + amplitude * np.outer(classes, np.sin(16 * np.pi * np.arange(64) / 64)), classes


@seeded
def raised_minority(rng, n=200, few=15, by=6):
    classes = (np.arange(n) < few).astype(int)
    return process(rng, n) + by * classes[:, None] + 0.05 * rng.normal(size=(n, 64)), classes


@seeded
def tight_minority(rng, n=20_000, few=30):
    classes, scores = (np.arange(n) < few).astype(int), rng.normal(size=(n, 3))
    scores[:few] = 0.3 * scores[:few] + [4.5, 0, 0]
    return scores @ waves(32) + 0.05 * rng.normal(size=(n, 32)), classes


@seeded
def many_small_groups(rng, groups=70, size=4, m=16):
    classes = np.arange(groups * size) // size
    means = 3 * rng.normal(size=(groups, m))
    return means[classes] + 0.1 * rng.normal(size=(len(classes), m)), classes


@seeded
def flipped_patterns(rng, n=60, m=32, share=0.03):
    classes = np.arange(n) % 3
    return 1.0 * ((rng.random((3, m)) < 0.5)[classes] ^ (rng.random((n, m)) < share)), classes


@seeded
def shared_nuisance(rng, n=80, m=100):
    classes = np.arange(n) % 4
    nuisance = rng.normal(size=(n, 3)) @ rng.normal(size=(3, m))
    return 0.6 * rng.normal(size=(4, m))[classes] + rng.normal(size=(n, m)) + nuisance, classes


@seeded
def smooth_classes(rng, n=150, k=3, apart=3.0, outlier=0.0):
    classes = np.arange(n) % k
    values = apart * process(rng, k, length_scale=0.1)[classes] + process(rng, n)
    values += 0.1 * rng.normal(size=values.shape)
    if outlier:
        values[0, 10], classes[0] = outlier, k
    return values, classes


@seeded
def overlapping(rng, n=200, k=2, apart=3.0):
    """Neighbouring classes are `apart` standard deviations from each other."""
    classes, angles = rng.integers(k, size=n), 2 * np.pi * np.arange(k) / k
    corners = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1) / np.sin(np.pi / k) / 2
    scores = apart * corners[classes] + rng.normal(size=(n, 3))
    return scores @ waves(64) + 0.1 * rng.normal(size=(n, 64)), classes


GROUPED = {
    "a minority twenty times larger": oscillating_minority,
    "a minority four times larger": partial(oscillating_minority, amplitude=4, noise=0.1),
    "a raised minority": raised_minority,
    "seventy groups of four": many_small_groups,
    "zeros and ones": flipped_patterns,
    "shared nuisance directions": shared_nuisance,
    "a lone outlier": partial(smooth_classes, outlier=1e6),
}

STRUCTURELESS = {
    "white noise": lambda rng, n: rng.normal(size=(n, 64)),
    "random walks": lambda rng, n: rng.normal(size=(n, 64)).cumsum(1),
    "a rough process": lambda rng, n: process(rng, n, rough=True),
    "a smooth process": process,
}


def _scaled(amplitudes, rng, smooth=0.0):
    n, t = len(amplitudes), np.arange(64) / 64
    shape = np.sin(2 * np.pi * t) + 0.5 * np.cos(6 * np.pi * t)
    return np.outer(amplitudes, shape) + smooth * process(rng, n) + 0.1 * rng.normal(size=(n, 64))


NOT_GAUSSIAN = {
    "lognormal amplitudes": lambda rng, n: _scaled(rng.lognormal(0, 0.5, n), rng),
    "widely lognormal amplitudes": lambda rng, n: _scaled(rng.lognormal(0, 1, n), rng),
    "gamma amplitudes": lambda rng, n: _scaled(rng.gamma(2, size=n), rng, 0.3),
    "a scaled process": lambda rng, n: (
        rng.lognormal(0, 0.5, (n, 1)) * process(rng, n) + 0.1 * rng.normal(size=(n, 64))
    ),
    "scaled noisy curves": lambda rng, n: (
        rng.lognormal(0, 0.5, (n, 1)) * _scaled(np.ones(n), rng, 0.3)
    ),
    "Student noise": lambda rng, n: waves(64)[0] + 0.3 * rng.standard_t(3, (n, 64)),
    "a process in Student noise": lambda rng, n: process(rng, n) + 0.3 * rng.standard_t(3, (n, 64)),
    "a Student process": lambda rng, n: (
        (process(rng, n) + 0.1 * rng.normal(size=(n, 64))) / np.sqrt(rng.chisquare(4, (n, 1)) / 4)
    ),
    "a lognormal process": lambda rng, n: np.exp(0.6 * process(rng, n)),
}

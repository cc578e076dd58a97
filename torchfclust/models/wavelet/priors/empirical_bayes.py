"""Priors fitted to the curves' coefficients, each curve taken as a cluster of its own."""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from torch import Tensor

from torchfclust.models.wavelet.settings import Besov
from torchfclust.priors import InverseGamma

# Squares are pooled in bins this wide on a log scale, so that the fit's cost ignores n and m.
_BIN_WIDTH = 0.1
# For a, b, log c1, log c2, and the log of the noise over its first estimate.
_BOUNDS = np.array([(0, 12), (0, 6), (-10, 60), (-10, 20), (-1.5, 1.5)])
_STARTS = 4
_LEAST_SCALING = 0.1


def fit_besov(besov: Besov, squares: Tensor, levels: Tensor) -> Besov:
    """Estimate the settings that are None, by maximum marginal likelihood.

    Args:
        squares: (n, m) the squared coefficients, over a first estimate of the noise variance.
        levels: (m,)
    """
    logs = (besov.c1 and math.log(besov.c1), besov.c2 and math.log(besov.c2))
    given = np.array([besov.a, besov.b, *logs, None], dtype=float)
    is_free = np.isnan(given)
    if not is_free[:4].any():
        return besov
    level, square, weight = _pooled(squares[:, levels > 0].numpy(), levels[levels > 0].numpy())

    def completed(free: ArrayLike) -> np.ndarray:
        values = given.copy()
        values[is_free] = free
        return values

    def loss(free: ArrayLike) -> float:
        a, b, log_c1, log_c2, log_noise = completed(free)
        inflation = 1 + np.exp(log_c1 - a * level * math.log(2))
        inclusion = np.exp(log_c2 - b * level * math.log(2)).clip(max=1)
        half = square / (2 * math.exp(log_noise))
        slab = np.log(inclusion) - np.log(inflation) / 2 - half / inflation
        spike = np.log((1 - inclusion).clip(min=1e-12)) - half
        return log_noise / 2 - weight @ np.logaddexp(slab, spike)

    # The likelihood has several peaks, so the search starts from the best points of a grid.
    size = math.log1p(float(square.max()))
    log_slabs = tuple(size + step for step in range(-3, 10, 3))
    axes = [(0.5, 1.5, 3), (0.1, 0.7, 1.5), log_slabs, (-1, 1, 3, 5, 7), (0, 0.7)]
    grid = sorted(itertools.product(*itertools.compress(axes, is_free)), key=loss)
    fits = [minimize(loss, start, bounds=_BOUNDS[is_free]) for start in grid[:_STARTS]]
    a, b, log_c1, log_c2, _ = completed(min(fits, key=lambda fit: fit.fun).x).tolist()
    return replace(
        besov, a=a, b=b, c1=besov.c1 or math.exp(log_c1), c2=besov.c2 or math.exp(log_c2)
    )


def fit_scaling_prior(squares: Tensor) -> InverseGamma:
    """From the squared scaling coefficients over the noise variance, by matching moments.

    Each gives one estimate of the slab scale. The prior's mean is their median, and its standard
    deviation a third of their range.
    """
    estimates = (squares - 1).clamp(min=0)
    mean = max(float(estimates.median()), _LEAST_SCALING)
    deviation = max(float(estimates.max() - estimates.min()) / 3, _LEAST_SCALING)
    shape = 2 + (mean / deviation) ** 2
    return InverseGamma(shape, mean * (shape - 1))


def _pooled(squares: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each occupied bin's level, mean square, and share of the coefficients."""
    bins = (np.log1p(squares) / _BIN_WIDTH).astype(int)
    width = bins.max() + 1
    keys, which, counts = np.unique(bins + width * levels, return_inverse=True, return_counts=True)
    means = np.bincount(which.ravel(), squares.ravel()) / counts
    return keys // width, means, counts / counts.sum()

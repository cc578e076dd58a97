"""How much better some other shape fits groups of points than one Gaussian for them all.

Each gain is a log likelihood ratio, less a price for each further parameter. The points are
whitened by the groups' pooled covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

# The values tried for a lognormal's shift, in standard deviations, and for Student's degrees.
_SHIFTS = 3.0 ** np.arange(-3, 3)
_DEGREES = 2.0 ** np.arange(1, 6)


class Gains(NamedTuple):
    """Of skewed or heavy-tailed groups, and of Gaussian ones with covariances of their own."""

    of_tails: float
    of_covariances: float


def gains_over_gaussian(points: np.ndarray, labels: np.ndarray, price: float) -> Gains:
    """For points (n, d) in the groups (n,), at this `price` for a parameter."""
    members = (points[labels == group] for group in np.unique(labels))
    residuals = [_unbiased_residuals(each) for each in members if len(each) > 1]
    if not residuals:
        return Gains(-price, -price)
    pooled = np.concatenate(residuals)
    return Gains(
        max(_skewed(pooled, price), _heavy_tailed(pooled) - 2 * price),
        sum(_own_covariance(each, price) for each in residuals) - price,
    )


def _unbiased_residuals(points: np.ndarray) -> np.ndarray:
    return (points - points.mean(0)) * np.sqrt(len(points) / (len(points) - 1))


def _skewed(residuals: np.ndarray, price: float) -> float:
    """A shifted lognormal for each coordinate that repays one."""
    n, standardized = len(residuals), residuals / residuals.std(0)
    either_way = np.stack([standardized, -standardized])
    logs = np.log(either_way - either_way.min(1, keepdims=True) + _SHIFTS[:, None, None, None])
    gains = (-n * np.log(logs.std(2)) - logs.sum(2)).max((0, 1))
    return float((gains - price).clip(min=0).sum() - price)


def _heavy_tailed(residuals: np.ndarray) -> float:
    """A multivariate Student, whose scale is fitted by a few steps of EM."""
    (n, d), degrees = residuals.shape, _DEGREES[:, None]
    squares = np.square(residuals).sum(1)
    squares, scale = squares * d / squares.mean(), np.ones_like(degrees)
    for _ in range(8):
        weights = 1 / (degrees + squares / scale)
        scale = np.average(np.broadcast_to(squares, weights.shape), 1, weights, keepdims=True) / d
    constant = (
        gammaln((degrees + d) / 2) - gammaln(degrees / 2) - d / 2 * np.log(degrees * scale / 2)
    )
    student = constant - (degrees + d) / 2 * np.log1p(squares / (degrees * scale))
    return float(student.sum(1).max() + n * d / 2)


def _own_covariance(residuals: np.ndarray, price: float) -> float:
    n, d = residuals.shape
    if n <= d + 1:
        return 0.0
    variances = np.linalg.eigvalsh(residuals.T @ residuals / n).clip(min=1e-12)
    gain = (n - 1) / 2 * (variances - 1 - np.log(variances)).sum()
    return max(float(gain) - price * d * (d + 1) / 2, 0.0)

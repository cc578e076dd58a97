"""Every random draw of the fused kernels. They come from the calling thread's Numba generator."""

# In compiled code these names mean Numba's generator, not NumPy's global one.
# ruff: noqa: NPY002

import math

import numpy as np

from torchfclust.kernels.fused.jit import Floats, compiled, inlined
from torchfclust.kernels.fused.numerics import fast_exp

# A log weight this far below the largest is lost to float64 rounding when the weights are summed.
NEGLIGIBLE = -37.0


@compiled
def seed(number: int) -> None:
    np.random.seed(number)


@inlined
def uniform() -> float:
    """On [0, 1)."""
    return np.random.random()


@compiled
def normal() -> float:
    return np.random.standard_normal()


@compiled
def gamma(shape: float) -> float:
    """Gamma(shape, 1). For shapes far below 1, which underflow, use `log_gamma`."""
    return np.random.standard_gamma(shape)


@compiled
def log_gamma(shape: float) -> float:
    """The log of a Gamma(shape, 1) draw, accurate for any small shape."""
    return math.log(gamma(shape + 1)) + math.log(1 - uniform()) / shape


@compiled
def inverse_gamma(shape: float, rate: float) -> float:
    """InverseGamma(shape, rate), capped at 1e30 · rate so that a vague prior gives finite draws."""
    return rate / max(gamma(shape), 1e-30)


@compiled
def bernoulli(log_odds: float) -> bool:
    """True with the given log odds, which may be infinite."""
    return uniform() * (1 + math.exp(-log_odds)) < 1


@inlined
def categorical(log_weights: Floats, factors: Floats, count: int) -> int:
    """An index below `count`, in proportion to factor · exp(log weight).

    The factors must be of moderate size. `log_weights` is overwritten by the cumulative weights.
    """
    top = -math.inf
    for k in range(count):
        top = max(top, log_weights[k])
    total = 0.0
    for k in range(count):
        weight = factors[k] * fast_exp(max(log_weights[k] - top, NEGLIGIBLE))
        total += weight if log_weights[k] - top > NEGLIGIBLE else 0.0
        log_weights[k] = total
    threshold, chosen = uniform() * total, 0
    for k in range(count - 1):
        chosen += log_weights[k] <= threshold
    return chosen

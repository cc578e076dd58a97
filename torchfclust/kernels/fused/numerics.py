"""Arithmetic on a few numbers at a time, where a library call would cost more than the work."""

import math
from typing import Any

import numpy as np

from torchfclust.kernels.fused.jit import Floats, compiled, inlined

LOG_TWO_PI = math.log(2 * math.pi)
LOG_TWO = math.log(2)
BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


# The C library's log and exp took over 40% of a scan, as calls cannot overlap or be vectorised.
# These are accurate to about 1e-12, and have no branches.


@inlined
def fast_log(value: float) -> float:
    """The log of a positive, finite number, from its binary exponent and its mantissa."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - BITS_OF_ROOT_HALF) >> 52
    return exponent * LOG_TWO + log_near_one(np.int64(bits - (exponent << 52)).view(np.float64))


@inlined
def fast_exp(value: float) -> float:
    """exp(value) for |value| up to 700, as a power of two times the exp of the remainder."""
    exponent = np.rint(value * (1 / LOG_TWO))
    power = np.int64((np.int64(exponent) + 1023) << 52).view(np.float64)
    return exp_near_zero(value - exponent * LOG_TWO) * power


@inlined
def log_near_one(value: Any) -> Any:
    """log(value) between √½ and √2, by the series of 2 atanh((value − 1) / (value + 1))."""
    s = (value - 1) / (value + 1)
    s2 = s * s
    s4 = s2 * s2
    tail = (2 / 5 + s2 * (2 / 7)) + s4 * ((2 / 9 + s2 * (2 / 11)) + s4 * (2 / 13))
    return s * ((2 + s2 * (2 / 3)) + s4 * tail)


@inlined
def exp_near_zero(r: Any) -> Any:
    """exp(r) by its Taylor series, for |r| up to ½ log 2."""
    r2 = r * r
    low = (1 + r) + r2 * ((1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120)))
    high = (1 / 720 + r * (1 / 5040)) + r2 * ((1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800))
    return low + r2 * r2 * r2 * high


@inlined
def times(product: float, log_rest: float, factor: float) -> tuple[float, float]:
    """Multiply a running product, stored as exp(log_rest) · product, by one more factor.

    A log is taken only when the product nears overflow or underflow, not once for each factor.
    """
    product *= factor
    if 1e-100 < product < 1e100:
        return product, log_rest
    return 1.0, log_rest + math.log(product)


def memory_of_values() -> Floats:
    """An empty cache of (argument, value) rows, for a costly function of a cluster's count."""
    return np.full((2**13, 2), np.nan)


@inlined
def cache_row(argument: float, cache: Floats) -> int:
    """The row that an argument hashes to. Arguments that collide overwrite each other."""
    return int(argument * 1021) & (len(cache) - 1)


@compiled
def log_sigmoid(value: float) -> float:
    return min(value, 0.0) - math.log1p(math.exp(-abs(value)))


@compiled
def cholesky(matrix: Floats, size: int) -> float:
    """Factorise the lower triangle of the leading block in place. Returns its log determinant."""
    product, log_rest = 1.0, 0.0
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            else:
                matrix[i, i] = math.sqrt(rest)
                product, log_rest = times(product, log_rest, rest)
    return log_rest + math.log(product)


@compiled
def solve_lower(factor: Floats, vector: Floats, size: int) -> float:
    """Replace the vector by factor⁻¹ vector. Returns its squared norm."""
    squares = 0.0
    for i in range(size):
        rest = vector[i]
        for k in range(i):
            rest -= factor[i, k] * vector[k]
        vector[i] = rest / factor[i, i]
        squares += vector[i] * vector[i]
    return squares


@compiled
def solve_transposed(factor: Floats, vector: Floats, size: int) -> None:
    """Replace the vector by factor'⁻¹ vector."""
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]

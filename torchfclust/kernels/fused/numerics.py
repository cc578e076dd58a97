"""Arithmetic on a few numbers at a time, where a library call would cost more than the work."""

import math

from torchfclust.kernels.fused.jit import Floats, compiled, inlined

LOG_TWO_PI = math.log(2 * math.pi)


@inlined
def times(product: float, log_rest: float, factor: float) -> tuple[float, float]:
    """One more factor of exp(log_rest) · product. A sum of logs then needs only a few of them."""
    product *= factor
    if 1e-100 < product < 1e100:
        return product, log_rest
    return 1.0, log_rest + math.log(product)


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

"""The partly observed points of `kernels.observations`, for normal-inverse-Wishart clusters."""

import math
from typing import NamedTuple

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, Integers, compiled
from torchfclust.kernels.fused.numerics import cholesky, solve_lower, solve_transposed

# Below this noise, an observation's error is lost in rounding.
_EXACT = 1e-12


class Gaps(NamedTuple):
    """Of the g curves with gaps: values = design · point + N(0, diag(noise))."""

    curves: Integers  # (g,)
    values: Floats  # (1 or chain, g, d)
    design: Floats  # (g, d, d)
    noise: Floats  # (g, d)
    imputed: Floats  # (row, g, d) their points
    atoms: Floats  # (slot, d + 1, d) R' with R R' the covariance, then the mean


@compiled
def log_density(gaps: Gaps, data_set: int, row: int) -> float:
    """Of the values given a row's points, up to a constant."""
    total = 0.0
    for index in range(len(gaps.curves)):
        for i in range(gaps.noise.shape[1]):
            error = gaps.values[data_set, index, i]
            for j in range(gaps.noise.shape[1]):
                error -= gaps.design[index, i, j] * gaps.imputed[row, index, j]
            if gaps.noise[index, i] > _EXACT:
                total -= error * error / (2 * gaps.noise[index, i])
    return total


@compiled
def log_observed(gaps: Gaps, work: Floats, slot: int, data_set: int, gappy: int) -> float:
    """It leaves the factor of the values' covariance, (design · R)', and the whitened misfit."""
    d, factor, seen, misfit = gaps.noise.shape[1], work[0], work[1], work[2, 0]
    for j in range(d + 1):
        for i in range(d):
            total = 0.0
            for k in range(d):
                total += gaps.design[gappy, i, k] * gaps.atoms[slot, j, k]
            seen[j, i] = total
    for i in range(d):
        misfit[i] = gaps.values[data_set, gappy, i] - seen[d, i]
        for j in range(i + 1):
            total = gaps.noise[gappy, i] if i == j else 0.0
            for k in range(d):
                total += seen[k, i] * seen[k, j]
            factor[i, j] = total
    log_determinant = cholesky(factor, d)
    return -(solve_lower(factor, misfit, d) + log_determinant) / 2


@compiled
def impute(gaps: Gaps, work: Floats, slot: int, data_set: int, gappy: int, row: int) -> None:
    """A draw from the atom, corrected by the misfit of the values that it would have given."""
    d, factor, seen = gaps.noise.shape[1], work[0], work[1]
    log_observed(gaps, work, slot, data_set, gappy)
    misfit, steps, point = work[2, 0], work[2, 1], gaps.imputed[row, gappy]
    for j in range(d):
        steps[j] = draws.normal()
    for i in range(d):
        misfit[i] = gaps.values[data_set, gappy, i] - seen[d, i]
        misfit[i] -= math.sqrt(gaps.noise[gappy, i]) * draws.normal()
        for j in range(d):
            misfit[i] -= seen[j, i] * steps[j]
        point[i] = gaps.atoms[slot, d, i]
    solve_lower(factor, misfit, d)
    solve_transposed(factor, misfit, d)
    for j in range(d):
        for i in range(d):
            steps[j] += seen[j, i] * misfit[i]
        for i in range(d):
            point[i] += steps[j] * gaps.atoms[slot, j, i]

"""Partly observed points (`models.subspace.observations`) in normal-inverse-Wishart clusters."""

import math
from typing import NamedTuple

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, Integers, compiled
from torchfclust.kernels.fused.numerics import cholesky, solve_lower, solve_transposed

# Below this noise, an observation's error is lost in rounding.
_EXACT = 1e-12


class Gaps(NamedTuple):
    """For the g curves with gaps, values = design · point + N(0, diag(noise))."""

    curves: Integers  # (g,)
    values: Floats  # (1 or chain, g, d)
    design: Floats  # (g, d, d)
    noise: Floats  # (g, d)
    imputed: Floats  # (row, g, d) their points
    atoms: Floats  # (slot, d + 1, d) R' with R R' the covariance, then the mean


@compiled
def log_density(gaps: Gaps, data_set: int, row: int) -> float:
    """The log density of the observed values given a row's imputed points, up to a constant."""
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
    """The log density of one curve's values under a slot's atom, up to a constant.

    For `impute`, it leaves their covariance's Cholesky factor and (design · R)' in `work`.
    """
    d, factor, projected, residual = gaps.noise.shape[1], work[0], work[1], work[2, 0]
    for j in range(d + 1):
        for i in range(d):
            total = 0.0
            for k in range(d):
                total += gaps.design[gappy, i, k] * gaps.atoms[slot, j, k]
            projected[j, i] = total
    for i in range(d):
        residual[i] = gaps.values[data_set, gappy, i] - projected[d, i]
        for j in range(i + 1):
            total = gaps.noise[gappy, i] if i == j else 0.0
            for k in range(d):
                total += projected[k, i] * projected[k, j]
            factor[i, j] = total
    log_determinant = cholesky(factor, d)
    return -(solve_lower(factor, residual, d) + log_determinant) / 2


@compiled
def impute(gaps: Gaps, work: Floats, slot: int, data_set: int, gappy: int, row: int) -> None:
    """Draw a point from the atom, then condition it on the observed values by Matheron's rule."""
    d, factor, projected = gaps.noise.shape[1], work[0], work[1]
    log_observed(gaps, work, slot, data_set, gappy)
    residual, steps, point = work[2, 0], work[2, 1], gaps.imputed[row, gappy]
    for j in range(d):
        steps[j] = draws.normal()
    for i in range(d):
        residual[i] = gaps.values[data_set, gappy, i] - projected[d, i]
        residual[i] -= math.sqrt(gaps.noise[gappy, i]) * draws.normal()
        for j in range(d):
            residual[i] -= projected[j, i] * steps[j]
        point[i] = gaps.atoms[slot, d, i]
    solve_lower(factor, residual, d)
    solve_transposed(factor, residual, d)
    for j in range(d):
        for i in range(d):
            steps[j] += projected[j, i] * residual[i]
        for i in range(d):
            point[i] += steps[j] * gaps.atoms[slot, j, i]

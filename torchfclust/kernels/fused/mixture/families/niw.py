"""The clusters of `kernels.families.niw`.

With z = (point, 1), the features are the lower triangle of z z'. A cluster's posterior is then one
matrix M = diag(Ψ, κ) + Σ z z', and its log marginal likelihood is, less that of no curves,

    F(N) − ½ (ν + N) log|M|,     F(N) = log Γ_d((ν + N)/2) + ½ (ν + N − d) log(κ + N) − ½ N d log π.

Adding a curve with weight w multiplies |M| by 1 + w z' M⁻¹ z, and a negative w takes one out.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, compiled, inlined, with_compiled_methods
from torchfclust.kernels.fused.mixture import lanes
from torchfclust.kernels.fused.mixture.families import observations, student
from torchfclust.kernels.fused.mixture.families.student import CONSTANT, EXPONENT, SCALE
from torchfclust.kernels.fused.mixture.lanes import Lanes
from torchfclust.kernels.fused.numerics import (
    cache_row,
    cholesky,
    fast_log,
    memory_of_values,
    solve_lower,
)

# A rank-one update that changes |M| by more than this factor loses too many digits, so M is then
# inverted afresh.
_MOST_GROWTH = 1e3


class Prior(NamedTuple):
    degrees: float
    matrix: Floats  # (d + 1, d + 1) diag(Ψ, κ)
    log_determinant: float
    cache: Floats  # (·, 2) counts N and their F(N), which takes d log gammas
    work: Floats  # (3, d + 1, d + 1)

    @classmethod
    def of(cls, mean_precision: float, degrees: float, scale: Floats) -> Self:
        matrix = np.pad(scale, (0, 1))
        matrix[-1, -1] = mean_precision
        cache, work = memory_of_values(), np.zeros((3, *matrix.shape))
        return cls(degrees, matrix, float(np.linalg.slogdet(matrix)[1]), cache, work)


@with_compiled_methods
class NormalInverseWishart(NamedTuple):
    """A `Family`."""

    prior: Prior
    gaps: observations.Gaps
    inverse: Floats  # (slot, feature) such that z' M⁻¹ z is its product with a curve's features
    log_determinants: Floats  # (slot,) of M
    student: Floats  # (2, 3, slot)
    block: Floats  # (feature, 8) of the curves that are being scored

    def load(self, row: int, data_set: int, features: Floats) -> None:
        for index in range(len(self.gaps.curves)):
            _write_features(self.gaps.imputed[row, index], features[self.gaps.curves[index]])

    def log_likelihood(self, statistics: Floats, sizes: Floats) -> float:
        total = 0.0
        for slot in range(len(sizes)):
            total += _log_marginal(self.prior, statistics[slot])
        return total

    def begin_gibbs(self, statistics: Floats, sizes: Floats) -> None:
        """The clusters share nothing."""

    def refresh(self, slot: int, statistics: Floats, power: float) -> None:
        own = statistics[slot]
        self.log_determinants[slot] = _invert(self.prior, own, self.inverse[slot])
        _set_student(self.prior, self.student, slot, own[-1], self.log_determinants[slot], power)

    def update(
        self,
        slot: int,
        statistics: Floats,
        features: Floats,
        curve: int,
        weight: float,
        power: float,
    ) -> None:
        if _update(
            self.inverse, self.log_determinants, self.prior.work, slot, features, curve, weight
        ):
            count = statistics[slot, statistics.shape[1] - 1]
            _set_student(self.prior, self.student, slot, count, self.log_determinants[slot], power)
        else:
            self.refresh(slot, statistics, power)

    def gather(self, features: Floats, first: int, past: int) -> None:
        lanes.gather(self.block, features, first, past)

    def score(self, slot: int, is_member: Lanes) -> Lanes:
        distances = lanes.filled(0.0)
        for column in range(len(self.block)):
            own = lanes.load(self.block, column * lanes.WIDTH)
            distances = distances + own * self.inverse[slot, column]
        return student.log_density(self.student, slot, is_member, distances)

    def fit_part(self, slot: int, statistics: Floats, power: float) -> None:
        self.refresh(slot, statistics, power)

    def score_part(self, slot: int, features: Floats, curve: int) -> float:
        table, distance = self.student, _distance(self.inverse, slot, features, curve)
        growth = max(1 + table[0, SCALE, slot] * distance, 1.0)
        return table[0, CONSTANT, slot] - table[0, EXPONENT, slot] * fast_log(growth)

    def weigh(self, slot: int, statistics: Floats, evidence: Floats, is_proposed: bool) -> None:
        evidence[slot, 0] = _log_marginal(self.prior, statistics[slot])

    def log_marginal(self, total: Floats) -> float:
        return total[0]

    def draw_hyperparameters(
        self, row: int, statistics: Floats, sizes: Floats, total: Floats
    ) -> None:
        """There are none."""

    def draw_atom(self, slot: int, statistics: Floats) -> None:
        _draw_atom(self.prior, statistics[slot], self.gaps.atoms[slot])

    def log_observed(self, slot: int, data_set: int, gappy: int) -> float:
        return observations.log_observed(self.gaps, self.prior.work, slot, data_set, gappy)

    def impute(self, slot: int, data_set: int, gappy: int, row: int) -> None:
        observations.impute(self.gaps, self.prior.work, slot, data_set, gappy, row)

    def trace(
        self, row: int, data_set: int, statistics: Floats, sizes: Floats, out: Floats
    ) -> None:
        out[0] = observations.log_density(self.gaps, data_set, row)


def features_of(points: Floats) -> Floats:
    """(..., d) to (..., feature)."""
    lifted = np.concatenate([points, np.ones((*points.shape[:-1], 1))], -1)
    i, j = np.tril_indices(lifted.shape[-1])
    return np.ascontiguousarray(lifted[..., i] * lifted[..., j])


@compiled
def _write_features(point: Floats, features: Floats) -> None:
    d, column = len(point), 0
    for i in range(d + 1):
        for j in range(i + 1):
            features[column] = (point[i] if i < d else 1.0) * (point[j] if j < d else 1.0)
            column += 1


@inlined
def _count_term(prior: Prior, count: float) -> float:
    """F(N), less a constant."""
    place = cache_row(count, prior.cache)
    if prior.cache[place, 0] != count:
        d = len(prior.matrix) - 1
        prior.cache[place, 0] = count
        prior.cache[place, 1] = _new_count_term(d, prior.matrix[d, d], prior.degrees, count)
    return prior.cache[place, 1]


@compiled
def _new_count_term(d: int, mean_precision: float, degrees: float, count: float) -> float:
    total = (degrees + count - d) * math.log(mean_precision + count) - count * d * math.log(math.pi)
    for step in range(d):
        total += 2 * math.lgamma((degrees + count - step) / 2)
    return total / 2


@compiled
def _factorize(prior: Prior, statistics: Floats) -> float:
    """Leave the Cholesky factor of M in the first work matrix. Returns log|M|."""
    column = 0
    for i in range(len(prior.matrix)):
        for j in range(i + 1):
            prior.work[0, i, j] = prior.matrix[i, j] + statistics[column]
            column += 1
    return cholesky(prior.work[0], len(prior.matrix))


@compiled
def _log_marginal(prior: Prior, statistics: Floats) -> float:
    count = statistics[-1]
    own = _count_term(prior, count) - (prior.degrees + count) / 2 * _factorize(prior, statistics)
    return own - _count_term(prior, 0.0) + prior.degrees / 2 * prior.log_determinant


@compiled
def _invert(prior: Prior, statistics: Floats, inverse: Floats) -> float:
    """Writes M⁻¹, and returns log|M|."""
    size, work = len(prior.matrix), prior.work
    log_determinant = _factorize(prior, statistics)
    for column in range(len(inverse)):
        inverse[column] = 0
    # M⁻¹ is the sum of the outer products of the rows of the factor's inverse.
    for row in range(size):
        pivot = work[1, row, row] = 1 / work[0, row, row]
        for j in range(row):
            total = 0.0
            for k in range(j, row):
                total += work[0, row, k] * work[1, k, j]
            work[1, row, j] = -total * pivot
        column = 0
        for i in range(row + 1):
            for j in range(i + 1):
                inverse[column] += (1 if i == j else 2) * work[1, row, i] * work[1, row, j]
                column += 1
    return log_determinant


@inlined
def _update(
    inverse: Floats,
    log_determinants: Floats,
    work: Floats,
    slot: int,
    features: Floats,
    curve: int,
    weight: float,
) -> bool:
    """Sherman and Morrison's rank-one update, unless it would be inaccurate."""
    # The last features are z itself. Unsigned indices spare a check for negative ones.
    size, width = np.uint64(work.shape[1]), np.uint64(features.shape[1])
    start, column, distance = width - size, np.uint64(0), 0.0
    for i in range(size):
        own, total = features[curve, start + i], 0.0
        for j in range(i):
            total += inverse[slot, column + j] * features[curve, start + j]
            work[0, 0, j] += inverse[slot, column + j] * own / 2
        work[0, 0, i] = total / 2 + inverse[slot, column + i] * own
        distance += (total + inverse[slot, column + i] * own) * own
        column += i + np.uint64(1)
    growth = 1 + weight * distance
    if not 1 / _MOST_GROWTH < growth < _MOST_GROWTH:
        return False
    log_determinants[slot] += fast_log(growth)
    column, shrinkage = np.uint64(0), weight / growth
    for i in range(size):
        own = shrinkage * work[0, 0, i]
        for j in range(i):
            inverse[slot, column + j] -= 2 * own * work[0, 0, j]
        inverse[slot, column + i] -= own * work[0, 0, i]
        column += i + np.uint64(1)
    return True


@inlined
def _set_student(
    prior: Prior, table: Floats, slot: int, count: float, log_determinant: float, power: float
) -> None:
    own = _count_term(prior, count)
    for is_member in range(2):
        sign = 1 - 2 * is_member
        after = max(count + sign * power, 0.0)
        change = sign * (_count_term(prior, after) - own)
        table[is_member, CONSTANT, slot] = change - power / 2 * log_determinant
        table[is_member, EXPONENT, slot] = sign * (prior.degrees + after) / 2
        table[is_member, SCALE, slot] = sign * power


@inlined
def _distance(inverse: Floats, slot: int, features: Floats, curve: int) -> float:
    total = 0.0
    for column in range(features.shape[1]):
        total += inverse[slot, column] * features[curve, column]
    return total


@compiled
def _draw_atom(prior: Prior, statistics: Floats, atom: Floats) -> None:
    d, count = len(prior.matrix) - 1, statistics[-1]
    precision, scale, bartlett = prior.matrix[d, d] + count, prior.work[0], prior.work[1]
    sums, column = statistics[len(statistics) - d - 1 :], 0
    for i in range(d):
        for j in range(i + 1):
            scale[i, j] = prior.matrix[i, j] + statistics[column] - sums[i] * sums[j] / precision
            bartlett[i, j] = draws.normal()
            column += 1
        bartlett[i, i] = math.sqrt(2 * draws.gamma((prior.degrees + count - i) / 2))
        atom[d, i] = sums[i] / precision
    cholesky(scale, d)
    # R = L A'⁻¹, for the scale's factor L and Bartlett's A, one row at a time.
    own = prior.work[2, 0]
    for i in range(d):
        for j in range(d):
            own[j] = scale[i, j] if j <= i else 0.0
        solve_lower(bartlett, own, d)
        for j in range(d):
            atom[j, i] = own[j]
    for j in range(d):
        step = draws.normal() / math.sqrt(precision)
        for i in range(d):
            atom[d, i] += step * atom[j, i]

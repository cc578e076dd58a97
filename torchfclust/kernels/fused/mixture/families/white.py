"""The clusters of `kernels.families.nig`: white noise, with a variance for each or one for all.

Features are (coefficients, their squared norm, 1). With s_t = V_t / (1 + N V_t), a cluster's mean
is s_t S_t. A curve that joins it with weight w adds w Σ (x_t − s_t S_t)² / (1 + w s_t) to its
residual sum of squares, and a negative w takes a member out.
"""

import math
from typing import NamedTuple

import numpy as np

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, Integers, compiled, inlined, with_compiled_methods
from torchfclust.kernels.fused.mixture import lanes
from torchfclust.kernels.fused.mixture.families import spike_slab, student
from torchfclust.kernels.fused.mixture.families.spike_slab import (
    ALL_SLABS,
    PROPOSAL_SLAB,
    SLAB,
    Gaps,
    SpikeSlab,
)
from torchfclust.kernels.fused.mixture.families.student import CONSTANT, EXPONENT, SCALE
from torchfclust.kernels.fused.mixture.lanes import Lanes
from torchfclust.kernels.fused.numerics import LOG_TWO_PI, cache_row, fast_log, times


class Noise(NamedTuple):
    """The variance is InverseGamma(shape, rate) or, if it is known, rate / shape."""

    shape: float
    rate: float
    is_shared: bool
    is_known: bool
    shared: Floats  # (1,) the current draw of the shared variance
    cache: Floats  # (·, 2) arguments and their log gammas


@with_compiled_methods
class WhiteNoise(NamedTuple):
    """A `Family`."""

    prior: SpikeSlab
    noise: Noise
    gaps: Gaps
    active: Integers  # (m + 1,) the included coefficients and, last, their number
    predictive: Floats  # (slot, m, 3) their means, and weights for a non-member and a member
    block: Floats  # (m + 1, 8) their values in the curves being scored, then the others' squares
    parts: Floats  # (2, 2, m) the means and the weights of a proposal's parts
    student: Floats  # (2, 3, slot)
    means: Floats  # (slot, m)
    variances: Floats  # (slot, 1)
    at_gaps: Floats  # (slot, c) each mean curve in the columns that have gaps

    def load(self, row: int, data_set: int, features: Floats) -> None:
        spike_slab.load_prior(self.prior, row)
        spike_slab.load_gaps(self.gaps, row, data_set, features)

    def log_likelihood(self, statistics: Floats, sizes: Floats) -> float:
        return _log_likelihood(self.noise, self.prior.current[SLAB], statistics, sizes)

    def begin_gibbs(self, statistics: Floats, sizes: Floats) -> None:
        _draw_shared(self.noise, self.prior.current[SLAB], statistics, sizes)
        self.active[-1] = 0
        for t in range(len(self.active) - 1):
            self.active[self.active[-1]] = t
            self.active[-1] += self.prior.current[SLAB, t] > 0

    def refresh(self, slot: int, statistics: Floats, power: float) -> None:
        _refresh(self, slot, statistics, power)

    def update(
        self,
        slot: int,
        statistics: Floats,
        features: Floats,
        curve: int,
        weight: float,
        power: float,
    ) -> None:
        _refresh(self, slot, statistics, power)

    def gather(self, features: Floats, first: int, past: int) -> None:
        # A coefficient that is left out has a mean of 0 and a weight of 1 in every slot.
        m = len(self.active) - 1
        for lane in range(past - first):
            rest = features[first + lane, m]
            for j in range(self.active[m]):
                value = self.block[j, lane] = features[first + lane, np.uint64(self.active[j])]
                rest -= value * value
            self.block[m, lane] = max(rest, 0.0)

    def score(self, slot: int, is_member: Lanes) -> Lanes:
        m, own = len(self.active) - 1, self.predictive
        distances = lanes.load(self.block, m * lanes.WIDTH)
        for j in range(self.active[m]):
            gaps = lanes.load(self.block, j * lanes.WIDTH) - own[slot, j, 0]
            weights = lanes.where_less(0.5, is_member, own[slot, j, 2], own[slot, j, 1])
            distances = distances + gaps * gaps * weights
        if not self.noise.is_shared:
            return student.log_density(self.student, slot, is_member, distances)
        scale = student.part(self.student, SCALE, slot, is_member)
        return student.part(self.student, CONSTANT, slot, is_member) - scale * distances

    def fit_part(self, slot: int, statistics: Floats, power: float) -> None:
        part, slab = self.parts[slot % 2], self.prior.current[PROPOSAL_SLAB]
        count, residual, m = statistics[slot, -1], statistics[slot, -2], len(slab)
        for t in range(m):
            shrinkage = slab[t] / (1 + count * slab[t])
            part[0, t], part[1, t] = shrinkage * statistics[slot, t], 1 / (1 + power * shrinkage)
            residual -= part[0, t] * statistics[slot, t]
        product, log_rest = 1.0, 0.0
        for t in range(m):
            product, log_rest = times(product, log_rest, part[1, t])
        log_weights = log_rest + fast_log(product)
        _set_student(self.noise, self.student, slot, 0, m, count, residual, log_weights, power)

    def score_part(self, slot: int, features: Floats, curve: int) -> float:
        distance, table, part = 0.0, self.student, slot % 2
        for t in range(self.parts.shape[2]):
            distance += (features[curve, t] - self.parts[part, 0, t]) ** 2 * self.parts[part, 1, t]
        distance *= table[0, SCALE, slot]
        if not self.noise.is_shared:
            distance = table[0, EXPONENT, slot] * fast_log(1 + distance)
        return table[0, CONSTANT, slot] - distance

    def weigh(self, slot: int, statistics: Floats, evidence: Floats, is_proposed: bool) -> None:
        _weigh(self.noise, self.prior.current, statistics[slot], evidence[slot], is_proposed)

    def log_marginal(self, total: Floats) -> float:
        return spike_slab.sum_out_indicators(self.prior.current, total)

    def draw_hyperparameters(
        self, row: int, statistics: Floats, sizes: Floats, total: Floats
    ) -> None:
        spike_slab.draw_included(self.prior, row, total)
        _draw_shared(self.noise, self.prior.current[SLAB], statistics, sizes)
        for slot in range(len(sizes)):
            if sizes[slot] > 0:
                self.draw_atom(slot, statistics)
        spike_slab.draw_levels(self.prior, row, sizes, self.means, self.variances)

    def draw_atom(self, slot: int, statistics: Floats) -> None:
        slab, mean = self.prior.current[SLAB], self.means[slot]
        self.variances[slot, 0] = _draw_atom(self.noise, slab, statistics[slot], mean)
        _synthesize(mean, self.gaps.directions, self.at_gaps[slot])

    def log_observed(self, slot: int, data_set: int, gappy: int) -> float:
        gaps, variance, squares = self.gaps, self.variances[slot, 0], 0.0
        for t in range(self.means.shape[1]):
            squares += (gaps.coefficients[data_set, gappy, t] - self.means[slot, t]) ** 2
        for cell in range(gaps.starts[gappy], gaps.starts[gappy + 1]):
            squares -= self.at_gaps[slot, gaps.columns[cell]] ** 2
        observed = self.means.shape[1] - (gaps.starts[gappy + 1] - gaps.starts[gappy])
        return -(max(squares, 0.0) / variance + observed * math.log(variance)) / 2

    def impute(self, slot: int, data_set: int, gappy: int, row: int) -> None:
        gaps, spread = self.gaps, math.sqrt(self.variances[slot, 0])
        for cell in range(gaps.starts[gappy], gaps.starts[gappy + 1]):
            mean = self.at_gaps[slot, gaps.columns[cell]]
            gaps.imputed[row, cell] = mean + spread * draws.normal()

    def trace(
        self, row: int, data_set: int, statistics: Floats, sizes: Floats, out: Floats
    ) -> None:
        _draw_shared(self.noise, self.prior.current[SLAB], statistics, sizes)
        total = n = 0.0
        for slot in range(len(sizes)):
            variance = _draw_variance(self.noise, self.prior.current[SLAB], statistics[slot])
            total, n = total + sizes[slot] * variance, n + sizes[slot]
        spike_slab.trace_prior(self.prior, row, out)
        out[1] = math.sqrt(total / n)


@compiled
def _posterior(slab: Floats, statistics: Floats) -> tuple[float, float, float]:
    """What a cluster adds to the variance's shape and to its rate, and Σ log(1 + N V_t)."""
    count, residual, product, occam = statistics[-1], statistics[-2], 1.0, 0.0
    for t in range(len(slab)):
        if slab[t] > 0:
            residual -= statistics[t] ** 2 * slab[t] / (1 + count * slab[t])
            product, occam = times(product, occam, 1 + count * slab[t])
    return count * len(slab) / 2, max(residual, 0.0) / 2, occam + math.log(product)


@compiled
def _integrate_variance(noise: Noise, half_count: float, half_squares: float) -> float:
    """log ∫ (2π v)^(−half_count) exp(−half_squares / v) over the prior of v."""
    if noise.is_known:
        return _log_kernel(half_count, half_squares, noise.rate / noise.shape)
    shape = noise.shape + half_count
    constant = _log_gamma(noise.cache, shape) - _log_gamma(noise.cache, noise.shape)
    constant -= half_count * LOG_TWO_PI
    return (
        constant + noise.shape * math.log(noise.rate) - shape * math.log(noise.rate + half_squares)
    )


@compiled
def _log_kernel(half_count: float, half_squares: float, variance: float) -> float:
    return -half_count * (math.log(variance) + LOG_TWO_PI) - half_squares / variance


@compiled
def _pooled(slab: Floats, statistics: Floats, sizes: Floats) -> tuple[float, float, float]:
    """`_posterior`, summed over the clusters."""
    half_count = half_squares = occam = 0.0
    for slot in range(len(sizes)):
        if sizes[slot] > 0:
            own = _posterior(slab, statistics[slot])
            half_count, half_squares = half_count + own[0], half_squares + own[1]
            occam += own[2]
    return half_count, half_squares, occam


@compiled
def _log_likelihood(noise: Noise, slab: Floats, statistics: Floats, sizes: Floats) -> float:
    total, sharing = 0.0, len(sizes) if noise.is_shared else 1
    for first in range(0, len(sizes), sharing):
        half_count, half_squares, occam = _pooled(
            slab, statistics[first:], sizes[first : first + sharing]
        )
        total += _integrate_variance(noise, half_count, half_squares) - occam / 2
    return total


@compiled
def _draw_shared(noise: Noise, slab: Floats, statistics: Floats, sizes: Floats) -> None:
    if noise.is_known:
        noise.shared[0] = noise.rate / noise.shape
    elif noise.is_shared:
        half_count, half_squares, _ = _pooled(slab, statistics, sizes)
        noise.shared[0] = draws.inverse_gamma(noise.shape + half_count, noise.rate + half_squares)


@compiled
def _draw_variance(noise: Noise, slab: Floats, statistics: Floats) -> float:
    if noise.is_shared:
        return noise.shared[0]
    half_count, half_squares, _ = _posterior(slab, statistics)
    return draws.inverse_gamma(noise.shape + half_count, noise.rate + half_squares)


@compiled
def _draw_atom(noise: Noise, slab: Floats, statistics: Floats, mean: Floats) -> float:
    """Writes the mean, and returns the variance."""
    variance = _draw_variance(noise, slab, statistics)
    for t in range(len(slab)):
        mean[t] = spike_slab.draw_mean(slab[t], statistics[-1], statistics[t], variance)
    return variance


@compiled
def _synthesize(mean: Floats, directions: Floats, points: Floats) -> None:
    for column in range(len(points)):
        total = 0.0
        for t in range(len(mean)):
            total += directions[column, t] * mean[t]
        points[column] = total


@inlined
def _refresh(family: WhiteNoise, slot: int, statistics: Floats, power: float) -> None:
    m, predictive = len(family.active) - 1, family.predictive
    count, residual = statistics[slot, m + 1], statistics[slot, m]
    joining, log_joining, leaving, log_leaving = 1.0, 0.0, 1.0, 0.0
    for j in range(family.active[m]):
        t = np.uint64(family.active[j])
        slab, total = family.prior.current[SLAB, t], statistics[slot, t]
        widening = 1 + count * slab
        mean, of_outsider = total * slab / widening, widening / (widening + power * slab)
        of_member = widening / (1 + max(count - power, 0.0) * slab)
        predictive[slot, j, 0], residual = mean, residual - mean * total
        predictive[slot, j, 1], predictive[slot, j, 2] = of_outsider, of_member
        joining, log_joining = times(joining, log_joining, of_outsider)
        leaving, log_leaving = times(leaving, log_leaving, of_member)
    for is_member in range(1 + (count > power)):
        log_rest = log_leaving if is_member else log_joining
        log_weights = log_rest + fast_log(leaving if is_member else joining)
        _set_student(
            family.noise, family.student, slot, is_member, m, count, residual, log_weights, power
        )


@inlined
def _set_student(
    noise: Noise,
    table: Floats,
    slot: int,
    is_member: int,
    m: int,
    count: float,
    residual: float,
    log_weights: float,
    power: float,
) -> None:
    """Fill a slot's `student` entries. With a shared variance the predictive is normal, not t."""
    sign, half = 1 - 2 * is_member, power * m / 2
    if noise.is_shared:
        table[is_member, CONSTANT, slot] = sign * log_weights / 2
        table[is_member, SCALE, slot] = power / (2 * noise.shared[0])
        return
    shape, rate = noise.shape + count * m / 2, noise.rate + max(residual, 0.0) / 2
    gammas = _log_gamma(noise.cache, shape + sign * half) - _log_gamma(noise.cache, shape)
    table[is_member, CONSTANT, slot] = sign * (log_weights / 2 + gammas) - half * fast_log(rate)
    table[is_member, EXPONENT, slot] = sign * shape + half
    table[is_member, SCALE, slot] = sign * power / (2 * rate)


@inlined
def _log_gamma(cache: Floats, value: float) -> float:
    place = cache_row(value, cache)
    if cache[place, 0] != value:
        cache[place, 0], cache[place, 1] = value, math.lgamma(value)
    return cache[place, 1]


@compiled
def _weigh(
    noise: Noise, current: Floats, statistics: Floats, evidence: Floats, is_proposed: bool
) -> None:
    """The evidence of `nig.ClusterNoise`, which draws a variance to sum the indicators out."""
    count, squares, m, between = statistics[-1], statistics[-2], current.shape[1], 0.0
    for t in range(m):
        between += statistics[t] ** 2 / count
    half_degrees, half_within = max(count - 1, 0.0) * m / 2, max(squares - between, 0.0) / 2
    if noise.is_shared:
        variance = noise.shared[0]
        evidence[0] = _log_kernel(half_degrees, half_within, variance)
    else:
        if is_proposed:
            variance = draws.inverse_gamma(noise.shape + half_degrees, noise.rate + half_within)
        else:
            variance = _draw_variance(noise, current[SLAB], statistics)
        evidence[0] = _integrate_variance(noise, half_degrees, half_within)
    evidence[0] += _log_kernel(count * m / 2 - half_degrees, between / 2, variance)

    slab = gain = occam = 0.0
    for t in range(m):
        if current[ALL_SLABS, t] != slab:  # it changes only between levels
            slab = current[ALL_SLABS, t]
            gain, occam = slab / (1 + count * slab) / variance, math.log1p(count * slab)
        evidence[1 + t] = (gain * statistics[t] ** 2 - occam) / 2

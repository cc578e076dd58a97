"""The clusters of `kernels.nig`: white noise, of each cluster's own variance or of one for all.

Features are (coefficients, their squared norm, 1). With s_t = V_t / (1 + N V_t), a cluster's mean
is s_t S_t. A curve that joins it with weight w adds w Σ (x_t − s_t S_t)² / (1 + w s_t) to its
residual sum of squares, and a negative w takes a member out.
"""

import math
from typing import NamedTuple

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, compiled, inlined, with_compiled_methods
from torchfclust.kernels.fused.mixture.families import spike_slab
from torchfclust.kernels.fused.mixture.families.spike_slab import ALL_SLABS, SLAB, Gaps, SpikeSlab
from torchfclust.kernels.fused.numerics import LOG_TWO_PI, fast_log, place_of, times


class Noise(NamedTuple):
    """The variance is InverseGamma(shape, rate) or, if it is known, rate / shape."""

    shape: float
    rate: float
    is_shared: bool
    is_known: bool
    shared: Floats  # (1,) the variance that the clusters share just now
    remembered: Floats  # some log gammas


@with_compiled_methods
class WhiteNoise(NamedTuple):
    """A `Family`."""

    prior: SpikeSlab
    noise: Noise
    gaps: Gaps
    predictive: Floats  # (slot, 3, m) the mean, and the weights for a newcomer and for a member
    student: Floats  # (slot, 2, 3) for those two, the constant, the exponent and the scale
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

    def refresh(self, slot: int, statistics: Floats, power: float) -> None:
        own = statistics[slot], self.predictive[slot], self.student[slot]
        _refresh(self.noise, self.prior.current[SLAB], power, *own)

    def update(
        self,
        slot: int,
        statistics: Floats,
        features: Floats,
        curve: int,
        weight: float,
        power: float,
    ) -> None:
        self.refresh(slot, statistics, power)

    def log_predictive(self, slot: int, features: Floats, curve: int, is_member: bool) -> float:
        distance, side, student = 0.0, int(is_member), self.student
        for t in range(self.predictive.shape[2]):
            gap = features[curve, t] - self.predictive[slot, 0, t]
            distance += gap * gap * self.predictive[slot, 1 + side, t]
        distance *= student[slot, side, 2]
        if not self.noise.is_shared:
            distance = fast_log(max(1 + distance, 1e-16))
        return student[slot, side, 0] - student[slot, side, 1] * distance

    def begin_split_merge(self) -> None:
        spike_slab.use_proposal_slab(self.prior.current)

    def weigh(self, slot: int, statistics: Floats, evidence: Floats, is_proposed: bool) -> None:
        _weigh(self.noise, self.prior.current, statistics[slot], evidence[slot], is_proposed)

    def log_marginal(self, total: Floats) -> float:
        return spike_slab.sum_out_indicators(self.prior.current, total)

    def draw_hyperparameters(
        self, row: int, statistics: Floats, sizes: Floats, total: Floats
    ) -> None:
        spike_slab.draw_included(self.prior, row, total)
        self.begin_gibbs(statistics, sizes)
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
        self.begin_gibbs(statistics, sizes)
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
    constant = _log_gamma(noise.remembered, shape) - _log_gamma(noise.remembered, noise.shape)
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


@compiled
def _refresh(
    noise: Noise,
    slab: Floats,
    power: float,
    statistics: Floats,
    predictive: Floats,
    student: Floats,
) -> None:
    count, residual, m = statistics[-1], statistics[-2], len(slab)
    for t in range(m):
        widening = 1 + count * slab[t]
        predictive[0, t] = statistics[t] * slab[t] / widening
        predictive[1, t] = widening / (widening + power * slab[t])
        predictive[2, t] = widening / (1 + max(count - power, 0.0) * slab[t])
        residual -= predictive[0, t] * statistics[t]
    shape, rate = noise.shape + count * m / 2, noise.rate + max(residual, 0.0) / 2
    log_scale = fast_log(noise.shared[0] if noise.is_shared else rate)

    for side in range(1 + (count > power)):
        sign = 1 - 2 * side
        constant = sign * _log_product(predictive, 1 + side) / 2 - power * m / 2 * log_scale
        exponent, scale = 1.0, power / (2 * noise.shared[0])
        if not noise.is_shared:
            after = shape + sign * power * m / 2
            gammas = _log_gamma(noise.remembered, after) - _log_gamma(noise.remembered, shape)
            constant, exponent = constant + sign * gammas, sign * after
            scale = sign * power / (2 * rate)
        student[side, 0], student[side, 1], student[side, 2] = constant, exponent, scale


@inlined
def _log_product(table: Floats, row: int) -> float:
    """Of factors that are all on one side of 1, so that only the whole can leave the range."""
    product = 1.0
    for t in range(table.shape[1]):
        product *= table[row, t]
    if 1e-300 < product < 1e300:
        return fast_log(product)
    product, log_rest = 1.0, 0.0
    for t in range(table.shape[1]):
        product, log_rest = times(product, log_rest, table[row, t])
    return log_rest + math.log(product)


@inlined
def _log_gamma(remembered: Floats, value: float) -> float:
    place = place_of(value, remembered)
    if remembered[place, 0] != value:
        remembered[place, 0], remembered[place, 1] = value, math.lgamma(value)
    return remembered[place, 1]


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

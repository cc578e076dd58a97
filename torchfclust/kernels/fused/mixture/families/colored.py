"""The clusters of `kernels.families.nig_diagonal`: a variance for each cluster and coefficient.

Features are (coefficients, their squares, 1). Each coefficient is a one-dimensional case of
`white`, so a curve's predictive is a product of Student's t densities.
"""

import math
from typing import NamedTuple

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, compiled, inlined, with_compiled_methods
from torchfclust.kernels.fused.mixture import lanes
from torchfclust.kernels.fused.mixture.families import spike_slab
from torchfclust.kernels.fused.mixture.families.spike_slab import (
    ALL_SLABS,
    PROPOSAL_SLAB,
    SLAB,
    Gaps,
    SpikeSlab,
)
from torchfclust.kernels.fused.mixture.families.student import LEAST_GROWTH
from torchfclust.kernels.fused.mixture.lanes import Lanes
from torchfclust.kernels.fused.numerics import (
    LOG_TWO_PI,
    cholesky,
    solve_lower,
    solve_transposed,
    times,
)


@with_compiled_methods
class ColoredNoise(NamedTuple):
    """A `Family`. Each variance is InverseGamma(shape, rate_t)."""

    prior: SpikeSlab
    shape: float
    rates: Floats  # (m,)
    gaps: Gaps
    predictive: Floats  # (slot, 3, m) the mean, and the weights for a non-member and a member
    student: Floats  # (slot, 2, 2) for those two, the constant and the exponent
    means: Floats  # (slot, m)
    variances: Floats  # (slot, m)
    work: Floats  # (r + 1, r) for a curve with the most missing points, r
    block: Floats  # (m, 8) of the curves that are being scored

    def load(self, row: int, data_set: int, features: Floats) -> None:
        spike_slab.load_prior(self.prior, row)
        spike_slab.load_gaps(self.gaps, row, data_set, features)

    def log_likelihood(self, statistics: Floats, sizes: Floats) -> float:
        total, slab = 0.0, self.prior.current[SLAB]
        for slot in range(len(sizes)):
            own = statistics[slot]
            total += _log_without_means(self.shape, self.rates, own)
            for t in range(len(slab)):
                total += _log_bayes_factor(self.shape, self.rates, slab[t], own, t)
        return total

    def begin_gibbs(self, statistics: Floats, sizes: Floats) -> None:
        """The clusters share no variance."""

    def refresh(self, slot: int, statistics: Floats, power: float) -> None:
        own = statistics[slot], self.predictive[slot], self.student[slot]
        _refresh(self.shape, self.rates, self.prior.current[SLAB], power, *own)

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

    def gather(self, features: Floats, first: int, past: int) -> None:
        lanes.gather(self.block, features, first, past)

    def score(self, slot: int, is_member: Lanes) -> Lanes:
        logs, own, student = lanes.filled(0.0), self.predictive, self.student
        for t in range(len(self.block)):
            gaps = lanes.load(self.block, t * lanes.WIDTH) - own[slot, 0, t]
            weights = lanes.where_less(0.5, is_member, own[slot, 2, t], own[slot, 1, t])
            logs = logs + lanes.log(lanes.maximum(1 + gaps * gaps * weights, LEAST_GROWTH))
        of_member = student[slot, 1, 0] - student[slot, 1, 1] * logs
        of_outsider = student[slot, 0, 0] - student[slot, 0, 1] * logs
        return lanes.where_less(0.5, is_member, of_member, of_outsider)

    def fit_part(self, slot: int, statistics: Floats, power: float) -> None:
        own = statistics[slot], self.predictive[slot], self.student[slot]
        _refresh(self.shape, self.rates, self.prior.current[PROPOSAL_SLAB], power, *own)

    def score_part(self, slot: int, features: Floats, curve: int) -> float:
        product, log_rest, own = 1.0, 0.0, self.predictive
        for t in range(own.shape[2]):
            gap = features[curve, t] - own[slot, 0, t]
            product, log_rest = times(product, log_rest, 1 + gap * gap * own[slot, 1, t])
        logs = log_rest + math.log(product)
        return self.student[slot, 0, 0] - self.student[slot, 0, 1] * logs

    def weigh(self, slot: int, statistics: Floats, evidence: Floats, is_proposed: bool) -> None:
        own, slab = statistics[slot], self.prior.current[ALL_SLABS]
        evidence[slot, 0] = _log_without_means(self.shape, self.rates, own)
        for t in range(len(slab)):
            evidence[slot, 1 + t] = _log_bayes_factor(self.shape, self.rates, slab[t], own, t)

    def log_marginal(self, total: Floats) -> float:
        return spike_slab.sum_out_indicators(self.prior.current, total)

    def draw_hyperparameters(
        self, row: int, statistics: Floats, sizes: Floats, total: Floats
    ) -> None:
        spike_slab.draw_included(self.prior, row, total)
        for slot in range(len(sizes)):
            if sizes[slot] > 0:
                self.draw_atom(slot, statistics)
        spike_slab.draw_levels(self.prior, row, sizes, self.means, self.variances)

    def draw_atom(self, slot: int, statistics: Floats) -> None:
        own = statistics[slot], self.means[slot], self.variances[slot]
        _draw_atom(self.shape, self.rates, self.prior.current[SLAB], *own)

    def log_observed(self, slot: int, data_set: int, gappy: int) -> float:
        atom = self.means[slot], self.variances[slot]
        return _log_observed(self.gaps, self.work, data_set, gappy, *atom)

    def impute(self, slot: int, data_set: int, gappy: int, row: int) -> None:
        self.log_observed(slot, data_set, gappy)
        first, whitened = self.gaps.starts[gappy], self.work[-1]
        missing = self.gaps.starts[gappy + 1] - first
        for i in range(missing):
            whitened[i] += draws.normal()
        solve_transposed(self.work, whitened, missing)
        for i in range(missing):
            self.gaps.imputed[row, first + i] = whitened[i]

    def trace(
        self, row: int, data_set: int, statistics: Floats, sizes: Floats, out: Floats
    ) -> None:
        total = n = 0.0
        for slot in range(len(sizes)):
            self.draw_atom(slot, statistics)
            for t in range(len(self.rates)):
                total, n = total + sizes[slot] * self.variances[slot, t], n + sizes[slot]
        spike_slab.trace_prior(self.prior, row, out)
        out[1] = math.sqrt(total / n)


@inlined
def _posterior_rate(rates: Floats, slab: float, statistics: Floats, t: int) -> float:
    explained = statistics[t] ** 2 * slab / (1 + statistics[-1] * slab)
    return rates[t] + max(statistics[len(rates) + t] - explained, 0.0) / 2


@compiled
def _log_without_means(shape: float, rates: Floats, statistics: Floats) -> float:
    """A cluster's log marginal likelihood with no coefficient included."""
    half_count, total = statistics[-1] / 2, 0.0
    for t in range(len(rates)):
        total += shape * math.log(rates[t])
        total -= (shape + half_count) * math.log(_posterior_rate(rates, 0.0, statistics, t))
    each = math.lgamma(shape + half_count) - math.lgamma(shape) - half_count * LOG_TWO_PI
    return total + len(rates) * each


@compiled
def _log_bayes_factor(
    shape: float, rates: Floats, slab: float, statistics: Floats, t: int
) -> float:
    ratio = _posterior_rate(rates, 0.0, statistics, t) / _posterior_rate(rates, slab, statistics, t)
    return (shape + statistics[-1] / 2) * math.log(ratio) - math.log1p(statistics[-1] * slab) / 2


@compiled
def _refresh(
    shape: float,
    rates: Floats,
    slab: Floats,
    power: float,
    statistics: Floats,
    predictive: Floats,
    student: Floats,
) -> None:
    count, product, log_rates = statistics[-1], 1.0, 0.0
    for t in range(len(rates)):
        predictive[0, t] = statistics[t] * slab[t] / (1 + count * slab[t])
        rate = _posterior_rate(rates, slab[t], statistics, t)
        product, log_rates = times(product, log_rates, rate)
    log_rates += math.log(product)

    for is_member in range(1 + (count > power)):
        sign, product, log_rest = 1 - 2 * is_member, 1.0, 0.0
        after = count + sign * power
        for t in range(len(rates)):
            weight = (1 + count * slab[t]) / (1 + after * slab[t])
            rate = _posterior_rate(rates, slab[t], statistics, t)
            predictive[1 + is_member, t] = sign * power * weight / (2 * rate)
            product, log_rest = times(product, log_rest, weight)
        gammas = len(rates) * (math.lgamma(shape + after / 2) - math.lgamma(shape + count / 2))
        constant = sign * (gammas + (log_rest + math.log(product)) / 2) - power / 2 * log_rates
        student[is_member, 0], student[is_member, 1] = constant, sign * (shape + after / 2)


@compiled
def _draw_atom(
    shape: float, rates: Floats, slab: Floats, statistics: Floats, mean: Floats, variance: Floats
) -> None:
    count = statistics[-1]
    for t in range(len(rates)):
        rate = _posterior_rate(rates, slab[t], statistics, t)
        variance[t] = draws.inverse_gamma(shape + count / 2, rate)
        mean[t] = spike_slab.draw_mean(slab[t], count, statistics[t], variance[t])


@compiled
def _log_observed(
    gaps: Gaps, work: Floats, data_set: int, gappy: int, mean: Floats, variance: Floats
) -> float:
    """The log density of a curve's observed points, up to a constant.

    For `impute`, `work` keeps the factor of the missing points' precision, then their whitened
    mean.
    """
    own, first = gaps.coefficients[data_set, gappy], gaps.starts[gappy]
    missing, squares, product, volume = gaps.starts[gappy + 1] - first, 0.0, 1.0, 0.0
    for t in range(len(mean)):
        squares += (mean[t] - own[t]) ** 2 / variance[t]
        product, volume = times(product, volume, variance[t])
    for i in range(missing):
        direction, pull = gaps.directions[gaps.columns[first + i]], 0.0
        for t in range(len(mean)):
            pull += direction[t] * (mean[t] - own[t]) / variance[t]
        work[-1, i] = pull
        for j in range(i + 1):
            other, total = gaps.directions[gaps.columns[first + j]], 0.0
            for t in range(len(mean)):
                total += direction[t] * other[t] / variance[t]
            work[i, j] = total
    volume += math.log(product) + cholesky(work, missing)
    return -(squares - solve_lower(work, work[-1], missing) + volume) / 2

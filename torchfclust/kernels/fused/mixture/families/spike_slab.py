"""What the wavelet families share: the spike-and-slab prior, and curves with gaps."""

import math
from typing import NamedTuple

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Flags, Floats, Integers, compiled
from torchfclust.kernels.fused.numerics import log_sigmoid, times

# Columns of `SpikeSlab.levels`, and rows of `SpikeSlab.current`.
SLAB_SHAPE, SLAB_RATE, LEARNS_SLAB, LEARNS_INCLUSION, COUNT, ENERGY, SIZE = range(7)
SLAB, ALL_SLABS, LOG_ODDS, PROPOSAL_SLAB = range(4)


class SpikeSlab(NamedTuple):
    """The prior of `kernels.families.spike_slab`, and its state in every row.

    `current` is one thread's view of the row that it has loaded. For each coefficient it has:
        SLAB: the prior variance of a mean over the noise's, which is 0 unless it is included.
        ALL_SLABS: the same, as if every coefficient were included.
        LOG_ODDS: the prior log odds of inclusion.
        PROPOSAL_SLAB: the variance for split-merge proposals, which may not use the indicators.
    """

    level_of: Integers  # (m,)
    levels: Floats  # (level, 7) the slab's prior, what is learned, two sums, and the size
    inclusion_prior: tuple[float, float]
    included: Flags  # (row, m)
    slab_scale: Floats  # (row, level)
    inclusion_log_odds: Floats  # (row, level)
    current: Floats  # (4, m)


class Gaps(NamedTuple):
    """The g curves with gaps, whose q missing points fall in c of the columns."""

    curves: Integers  # (g,)
    coefficients: Floats  # (1 or chain, g, m) with zero for each missing point
    starts: Integers  # (g + 1,) where each curve's missing points begin
    columns: Integers  # (q,) which of the c each one is in
    directions: Floats  # (c, m) the transform of a 1 in each column
    imputed: Floats  # (row, q)


@compiled
def load_prior(prior: SpikeSlab, row: int) -> None:
    for t in range(len(prior.level_of)):
        slab = prior.slab_scale[row, prior.level_of[t]]
        prior.current[SLAB, t], prior.current[ALL_SLABS, t] = slab * prior.included[row, t], slab
        prior.current[LOG_ODDS, t] = prior.inclusion_log_odds[row, prior.level_of[t]]


@compiled
def load_gaps(gaps: Gaps, row: int, data_set: int, features: Floats) -> None:
    """Write their features: the coefficients, then one sum of squares or m squares, then 1."""
    m = gaps.directions.shape[1]
    for index in range(len(gaps.curves)):
        own = features[gaps.curves[index]]
        for t in range(m):
            own[t] = gaps.coefficients[data_set, index, t]
        for cell in range(gaps.starts[index], gaps.starts[index + 1]):
            value, direction = gaps.imputed[row, cell], gaps.directions[gaps.columns[cell]]
            for t in range(m):
                own[t] += value * direction[t]
        own[m] = 0
        for t in range(m):
            if len(own) == m + 2:
                own[m] += own[t] * own[t]
            else:
                own[m + t] = own[t] * own[t]


@compiled
def sum_out_indicators(current: Floats, total: Floats) -> float:
    """The log marginal likelihood from the summed evidence (1 + m,), less a term of the prior."""
    product, result = 1.0, total[0]
    for t in range(current.shape[1]):
        if current[LOG_ODDS, t] == math.inf:
            result += total[1 + t]
        else:
            log_odds = current[LOG_ODDS, t] + total[1 + t]
            factor = 1 + math.exp(-abs(log_odds))
            product, result = times(product, result + max(log_odds, 0.0), factor)
    return result + math.log(product)


@compiled
def draw_included(prior: SpikeSlab, row: int, total: Floats) -> None:
    for t in range(len(prior.level_of)):
        prior.included[row, t] = draws.bernoulli(prior.current[LOG_ODDS, t] + total[1 + t])
    load_prior(prior, row)


@compiled
def draw_mean(slab: float, count: float, total: float, variance: float) -> float:
    """One coefficient of a cluster's mean, given its count and its sum."""
    if slab == 0:
        return 0.0
    shrinkage = slab / (1 + count * slab)
    return shrinkage * total + math.sqrt(shrinkage * variance) * draws.normal()


@compiled
def draw_levels(
    prior: SpikeSlab, row: int, sizes: Floats, means: Floats, variances: Floats
) -> None:
    """Draw each level's slab scale and inclusion, given atoms (slot, m) and (slot, m or 1)."""
    levels, clusters = prior.levels, 0
    for slot in range(len(sizes)):
        clusters += sizes[slot] > 0
    _count_included(prior, row)
    for t in range(len(prior.level_of)):
        for slot in range(len(sizes) * prior.included[row, t]):
            if sizes[slot] > 0:
                variance = variances[slot, min(t, variances.shape[1] - 1)]
                levels[prior.level_of[t], ENERGY] += means[slot, t] ** 2 / variance
    a, b = prior.inclusion_prior
    for level in range(len(levels)):
        own = levels[level]
        if own[LEARNS_SLAB]:
            prior.slab_scale[row, level] = draws.inverse_gamma(
                own[SLAB_SHAPE] + clusters * own[COUNT] / 2, own[SLAB_RATE] + own[ENERGY] / 2
            )
        if own[LEARNS_INCLUSION]:
            log_odds = draws.log_gamma(a + own[COUNT]) - draws.log_gamma(b + own[SIZE] - own[COUNT])
            prior.inclusion_log_odds[row, level] = log_odds
    load_prior(prior, row)


@compiled
def trace_prior(prior: SpikeSlab, row: int, out: Floats) -> None:
    """Write the log prior of indicators and levels to `out[0]`, and the number included last."""
    _count_included(prior, row)
    (a, b), out[0], out[-1] = prior.inclusion_prior, 0.0, 0.0
    for level in range(len(prior.levels)):
        own, log_odds = prior.levels[level], prior.inclusion_log_odds[row, level]
        slabs, spikes = own[COUNT], own[SIZE] - own[COUNT]
        out[-1] += slabs
        if own[LEARNS_INCLUSION]:
            slabs, spikes = slabs + a - 1, spikes + b - 1
            out[0] += math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        out[0] += slabs * log_sigmoid(log_odds) if slabs else 0.0
        out[0] += spikes * log_sigmoid(-log_odds) if spikes else 0.0
        if own[LEARNS_SLAB]:
            shape, rate, slab = own[SLAB_SHAPE], own[SLAB_RATE], prior.slab_scale[row, level]
            out[0] += shape * math.log(rate) - math.lgamma(shape)
            out[0] -= (shape + 1) * math.log(slab) + rate / slab


@compiled
def _count_included(prior: SpikeSlab, row: int) -> None:
    for level in range(len(prior.levels)):
        prior.levels[level, COUNT] = prior.levels[level, ENERGY] = 0
    for t in range(len(prior.level_of)):
        prior.levels[prior.level_of[t], COUNT] += prior.included[row, t]

"""A level's spike-and-slab base measure: a cluster's marginal likelihood, atom and predictive."""

import math
from typing import NamedTuple

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import compiled
from torchfclust.models.local.fused.arrays import Chain, Predictive, Priors


class Process(NamedTuple):
    """DP(M, π N(0, σ² τ²) + (1 − π) δ₀), whose atoms are seen through noise of variance σ²."""

    concentration: float
    log_slab: float  # log π
    log_spike: float
    slab_variance: float  # τ²
    variance: float


@compiled
def process_of(chain: Chain, priors: Priors, level: int, finest_level: int) -> Process:
    log_odds = chain.inclusion_log_odds[level] if level <= finest_level else -math.inf
    return Process(
        chain.concentration[0],
        -log_add(0.0, -log_odds),
        -log_add(0.0, log_odds),
        chain.slab_scale[0] * priors.decay[level],
        chain.variance[0],
    )


@compiled
def log_evidence(process: Process, count: float, total: float) -> float:
    """The log of a cluster's marginal likelihood over its likelihood with the atom at zero."""
    return log_add(process.log_spike, _log_slab_evidence(process, count, total))


@compiled
def draw_is_slab(process: Process, count: float, total: float) -> bool:
    return draws.bernoulli(_log_slab_evidence(process, count, total) - process.log_spike)


@compiled
def draw_atom(process: Process, count: float, total: float) -> float:
    if not draw_is_slab(process, count, total):
        return 0.0
    shrinkage = 1 / (count + 1 / process.slab_variance)
    return shrinkage * total + math.sqrt(shrinkage * process.variance) * draws.normal()


@compiled
def tabulate(process: Process, table: Predictive) -> None:
    """One more value of a cluster in the slab is N(shrinkage · sum, σ² (1 + shrinkage)).

    The log weight is that of the cluster's count times this density's peak. A count of 0 stands
    for a new cluster. All the zeros together have the weight of their count plus M (1 − π).
    """
    log_concentration = math.log(process.concentration)
    zero_mass = math.exp(log_concentration + process.log_spike)
    for count in range(len(table.shrinkage)):
        shrinkage = 1 / (count + 1 / process.slab_variance)
        table.shrinkage[count] = shrinkage
        table.half_precision[count] = 0.5 / (process.variance * (1 + shrinkage))
        table.log_weight[count] = math.log(max(count, 1) / math.sqrt(1 + shrinkage))
        table.log_weight_of_zero[count] = math.log(count + zero_mass)
    table.log_weight[0] += log_concentration + process.log_slab
    table.log_weight_of_zero[0] = log_concentration + process.log_spike


@compiled
def log_add(first: float, second: float) -> float:
    """log(exp(first) + exp(second)), of which one may be infinite."""
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


@compiled
def _log_slab_evidence(process: Process, count: float, total: float) -> float:
    precision = count + 1 / process.slab_variance
    fit = total * total / (precision * process.variance)
    return process.log_slab + (fit - math.log(precision * process.slab_variance)) / 2

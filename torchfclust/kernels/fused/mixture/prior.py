"""The prior on partitions, in the form of `kernels.partition_priors.exchangeable`."""

import math
from typing import NamedTuple

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, compiled, inlined
from torchfclust.kernels.fused.numerics import log_sigmoid


class FusedPrior(NamedTuple):
    """A Pitman-Yor process or, with a negative discount, a mixture of finite mixtures."""

    discount: float
    shape: float  # of the concentration's gamma prior, or 0 if it is fixed
    rate: float
    log_count_weights: Floats  # log V(k) for k = 1, ..., n + 1, only for a finite mixture


@inlined
def opening_weight(prior: FusedPrior, concentration: float, clusters: int) -> float:
    """V(k + 1) / V(k), a new cluster's prior weight. An existing one has size − discount."""
    if prior.discount < 0:
        return math.exp(prior.log_count_weights[clusters] - prior.log_count_weights[clusters - 1])
    return concentration + prior.discount * clusters


@compiled
def log_size_weight(discount: float, size: float) -> float:
    return math.lgamma(size - discount) - math.lgamma(1 - discount)


@compiled
def draw_concentration(prior: FusedPrior, concentration: float, clusters: int, n: int) -> float:
    """The Gibbs step of `kernels.partition_priors.concentration`."""
    if prior.shape == 0:
        return concentration
    log_odds = draws.log_gamma(concentration + 1) - draws.log_gamma(n - 1.0)
    shape = prior.shape
    for factor in range(1, clusters):
        shape += draws.uniform() * (concentration + factor * prior.discount) < concentration
    return max(draws.gamma(shape) / (prior.rate - log_sigmoid(log_odds)), 1e-300)


@compiled
def log_prior(prior: FusedPrior, concentration: float, sizes: Floats, n: int) -> float:
    """The log prior of a partition with no empty slot, plus that of its concentration."""
    total = 0.0
    for slot in range(len(sizes)):
        total += log_size_weight(prior.discount, sizes[slot])
    if prior.discount < 0:
        return total + prior.log_count_weights[len(sizes) - 1]
    for factor in range(1, len(sizes)):
        total += math.log(concentration + factor * prior.discount)
    if prior.shape > 0:
        total += prior.shape * math.log(prior.rate) - math.lgamma(prior.shape)
        total += (prior.shape - 1) * math.log(concentration) - prior.rate * concentration
    return total + math.lgamma(concentration + 1) - math.lgamma(concentration + n)

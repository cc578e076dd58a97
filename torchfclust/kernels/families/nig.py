"""Normal-inverse-gamma clusters with white noise, under a spike-and-slab prior on their means.

    coefficients_i ~ N(mean_k, variance_k I),     variance_k ~ InverseGamma(shape, rate)

Features are (coefficients, their squared norm, 1), so statistics are (sums S, squares Q, count N).
With V_t = included_t · slab_scale_j, a cluster's log marginal likelihood is

    −½ Σ log(1 + N V_t) + a log b − lgamma(a) + lgamma(a*) − a* log b* − (N m / 2) log 2π,
    a* = a + N m / 2,     b* = b + ½ (Q − Σ S_t² V_t / (1 + N V_t)).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.families.spike_slab import SpikeSlab

LOG_TWO_PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class SpikeSlabFamily(ABC):
    """A `ClusterFamily` whose means have a spike-and-slab prior. Subclasses model the noise.

    Statistics are float64 (chain, slot, feature), `included` is (chain, m), and a variance
    broadcasts against (chain, slot, m). `shape` and `rate` are the noise's inverse-gamma prior.
    Tempered statistics come scaled by their `power` (chain, 1, 1), which is then one curve's count.
    """

    prior: SpikeSlab
    shape: float | Tensor
    rate: Tensor
    power: float | Tensor = field(default=1.0, kw_only=True)

    @staticmethod
    @abstractmethod
    def features(coefficients: Tensor) -> Tensor:
        """(..., m) to (..., feature). The first m features are the coefficients."""

    @staticmethod
    @abstractmethod
    def natural(means: Tensor, variance: Tensor) -> Tensor:
        """Atoms to natural parameters (chain, slot, feature)."""

    @abstractmethod
    def evidence(self, statistics: Tensor, variance: Tensor) -> Tensor:
        """The evidence (chain, slot, 1 + m) of the current clusters."""

    @abstractmethod
    def propose_evidence(self, statistics: Tensor, generator: Generator) -> Tensor: ...

    @abstractmethod
    def fit_roughly(self, statistics: Tensor) -> Tensor: ...

    @abstractmethod
    def variance_posterior(self, statistics: Tensor, included: Tensor) -> tuple[Tensor, Tensor]:
        """What the data add to the prior's shape and rate, with the means integrated out."""

    def log_bayes_factors(self, statistics: Tensor, variance: Tensor) -> Tensor:
        """For including each coefficient, (chain, m): the summed evidence less its first entry."""
        return self.evidence(statistics, variance)[..., 1:].sum(1)

    def log_marginal(self, evidence: Tensor) -> Tensor:
        return self.prior.log_marginal(evidence)

    def draw_variance(self, update: tuple[Tensor, Tensor], generator: Generator) -> Tensor:
        """Variances given `variance_posterior`; empty slots draw from the prior."""
        return random.inverse_gamma(self.shape + update[0], self.rate + update[1], generator)

    def log_marginal_given(
        self, counts: Tensor, included: Tensor, update: tuple[Tensor, Tensor]
    ) -> Tensor:
        """log p(data | partition, indicators) as (chain,), given `variance_posterior`."""
        by_level = self.prior.signal_to_noise(counts).log1p().sum(1)
        occam = (by_level * self.prior.levels.total(included.double())).sum(1) / 2
        return self.integrate_variance(*update).sum((1, 2)) - occam

    def integrate_variance(self, half_count: Tensor, half_squares: Tensor) -> Tensor:
        """log ∫ (2π v)^(−half_count) exp(−half_squares / v) over the prior of v, elementwise."""
        shape = self.shape + half_count
        log_gamma = (
            self.shape.lgamma() if isinstance(self.shape, Tensor) else math.lgamma(self.shape)
        )
        constant = shape.lgamma() - log_gamma - half_count * LOG_TWO_PI
        return constant + self.shape * self.rate.log() - shape * (self.rate + half_squares).log()


class ClusterNoise(SpikeSlabFamily):
    """One variance (chain, slot, 1) for each cluster: Ray and Mallick's model 1.

    With the indicators summed out, the variance no longer integrates in closed form. A proposed
    cluster draws it from its posterior given the scatter within the cluster, which is nearly the
    whole posterior and does not involve the indicators.
    """

    @staticmethod
    def features(coefficients: Tensor) -> Tensor:
        squares = coefficients.square().sum(-1, keepdim=True)
        return torch.cat([coefficients, squares, torch.ones_like(squares)], -1)

    @staticmethod
    def natural(means: Tensor, variance: Tensor) -> Tensor:
        variance = variance.to(means).expand(*means.shape[:-1], 1)
        linear = means / variance
        norm = (linear * means).sum(-1, keepdim=True)
        constant = norm + means.shape[-1] * (variance.log() + LOG_TWO_PI)
        return torch.cat([linear, -0.5 / variance, -0.5 * constant], -1)

    def evidence(self, statistics: Tensor, variance: Tensor) -> Tensor:
        return self._evidence(_Scatter(statistics, self.power), variance)

    def log_bayes_factors(self, statistics: Tensor, variance: Tensor) -> Tensor:
        sums, _, count = _unpack(statistics)
        slab = self.prior.slab_by_coefficient
        gain = (sums.square() / _one_plus_snr(count, slab).mul_(variance)).sum(1)
        occam = self.prior.signal_to_noise(count[..., 0]).log1p().sum(1)
        return (gain * slab - self.prior.levels.spread(occam)) / 2

    def propose_evidence(self, statistics: Tensor, generator: Generator) -> Tensor:
        scatter = _Scatter(statistics, self.power)
        variance = self.draw_variance((scatter.half_degrees, scatter.within / 2), generator)
        return self._evidence(scatter, variance)

    def fit_roughly(self, statistics: Tensor) -> Tensor:
        sums, squares, count = _unpack(statistics)
        means = sums / count
        within = (squares - (means * sums).sum(-1, keepdim=True)).clamp(min=0)
        degrees = (count - self.power).to(sums) * sums.shape[-1]
        return self.natural(means, (2 * self.rate + within) / (2 * self.shape + degrees))

    def variance_posterior(self, statistics: Tensor, included: Tensor) -> tuple[Tensor, Tensor]:
        sums, squares, count = _unpack(statistics)
        slab = self.prior.slab_by_coefficient * included
        explained = (sums.square() / _one_plus_snr(count, slab)).mul_(slab[:, None])
        residual = (squares - explained.sum(-1, keepdim=True)).clamp_(min=0)
        return count * (sums.shape[-1] / 2), residual / 2

    def _evidence(self, scatter: "_Scatter", variance: Tensor) -> Tensor:
        levels, count = self.prior.levels, scatter.count
        ratio = self.prior.signal_to_noise(count[..., 0])
        gain = levels.spread(ratio / ((1 + ratio) * 2 * variance))
        factors = levels.spread(-0.5 * ratio.log1p()).addcmul_(gain, scatter.energy)
        # With no coefficient included: one term for the sample mean, one for the scatter around it.
        volume = self.power * scatter.m * (variance.log() + LOG_TWO_PI)
        mean_part = volume + scatter.between / variance
        baseline = self._log_within(scatter, variance) - mean_part / 2
        return torch.cat([baseline * (count > 0), factors], -1)

    def _log_within(self, scatter: "_Scatter", variance: Tensor) -> Tensor:
        # Likelihood times prior over the proposal density: the variance cancels.
        return self.integrate_variance(scatter.half_degrees, scatter.within / 2)


@dataclass(frozen=True)
class SharedNoise(ClusterNoise):
    """One `variance` (chain, 1, 1) for all clusters (model 2), which split-merge holds fixed."""

    variance: Tensor

    def fit_roughly(self, statistics: Tensor) -> Tensor:
        sums, _, count = _unpack(statistics)
        return self.natural(sums / count, self.variance)

    def variance_posterior(self, statistics: Tensor, included: Tensor) -> tuple[Tensor, Tensor]:
        half_count, half_squares = super().variance_posterior(statistics, included)
        return half_count.sum(1, keepdim=True), half_squares.sum(1, keepdim=True)

    def propose_evidence(self, statistics: Tensor, generator: Generator) -> Tensor:
        return self.evidence(statistics, self.variance)

    def _log_within(self, scatter: "_Scatter", variance: Tensor) -> Tensor:
        return _log_normal_kernel(scatter.half_degrees, scatter.within / 2, variance)


class KnownNoise(SharedNoise):
    """`SharedNoise` whose variance is not learned."""

    def draw_variance(self, update: tuple[Tensor, Tensor], generator: Generator) -> Tensor:
        return self.variance

    def integrate_variance(self, half_count: Tensor, half_squares: Tensor) -> Tensor:
        return _log_normal_kernel(half_count, half_squares, self.variance)


class _Scatter:
    """A cluster's sum of squares, divided into its mean's part and the scatter around the mean."""

    def __init__(self, statistics: Tensor, power: float | Tensor) -> None:
        sums, squares, self.count = _unpack(statistics)
        self.m = sums.shape[-1]
        divisor = self.count.clamp(min=power)
        self.energy = sums.square().mul_(1 / divisor)
        self.between = self.energy.sum(-1, keepdim=True)
        self.within = (squares - self.between).clamp(min=0)
        self.half_degrees = (divisor - power) * (self.m / 2)


def _one_plus_snr(count: Tensor, slab: Tensor) -> Tensor:
    """1 + N V as (chain, slot, m), from counts (chain, slot, 1) and V (chain, m)."""
    return torch.addcmul(count.new_ones(()), count, slab[:, None])


def _unpack(statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    sums, squares, count = statistics.split_with_sizes([statistics.shape[-1] - 2, 1, 1], -1)
    return sums, squares, count


def _log_normal_kernel(half_count: Tensor, half_squares: Tensor, variance: Tensor) -> Tensor:
    return -half_count * (variance.log() + LOG_TWO_PI) - half_squares / variance

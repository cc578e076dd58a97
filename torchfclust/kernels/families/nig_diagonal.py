"""Normal-inverse-gamma clusters with a variance for each cluster and coefficient.

    coefficient_it ~ N(mean_kt, variance_kt),     variance_kt ~ InverseGamma(shape, rate_t)

Each coefficient is a one-dimensional case of `nig`, so both its mean and its variance integrate
out. Features are (coefficients, their squares, 1).
"""

import torch
from torch import Generator, Tensor

from torchfclust.kernels.families.nig import LOG_TWO_PI, SpikeSlabFamily


class CoefficientNoise(SpikeSlabFamily):
    """Variances (chain, slot, m). The prior's `rate` is one number or (m,)."""

    @staticmethod
    def features(coefficients: Tensor) -> Tensor:
        ones = torch.ones_like(coefficients[..., :1])
        return torch.cat([coefficients, coefficients.square(), ones], -1)

    @staticmethod
    def natural(means: Tensor, variance: Tensor) -> Tensor:
        variance = variance.to(means)
        linear = means / variance
        constant = (linear * means + variance.log() + LOG_TWO_PI).sum(-1, keepdim=True)
        return torch.cat([linear, -0.5 / variance, -0.5 * constant], -1)

    def evidence(self, statistics: Tensor, variance: Tensor) -> Tensor:
        return self._evidence(statistics)

    def propose_evidence(self, statistics: Tensor, generator: Generator) -> Tensor:
        return self._evidence(statistics)

    def fit_roughly(self, statistics: Tensor) -> Tensor:
        sums, squares, count = _unpack(statistics)
        means = sums / count
        within = (squares - means * sums).clamp(min=0)
        degrees = (count - self.power).to(sums)
        return self.natural(means, (2 * self.rate.to(sums) + within) / (2 * self.shape + degrees))

    def variance_posterior(self, statistics: Tensor, included: Tensor) -> tuple[Tensor, Tensor]:
        sums, squares, count = _unpack(statistics)
        residual = squares - self._explained(sums, count) * included[:, None]
        return count / 2, residual.clamp(min=0) / 2

    def _evidence(self, statistics: Tensor) -> Tensor:
        sums, squares, count = _unpack(statistics)
        squares = squares.clamp(min=0)
        residual = (squares - self._explained(sums, count)).clamp(min=0)
        spike = self.integrate_variance(count / 2, squares / 2)
        slab = self.integrate_variance(count / 2, residual / 2)
        occam = self.prior.levels.spread(self.prior.signal_to_noise(count[..., 0]).log1p()) / 2
        return torch.cat([spike.sum(-1, keepdim=True), slab - spike - occam], -1)

    def _explained(self, sums: Tensor, count: Tensor) -> Tensor:
        """The part of each sum of squares that an included mean takes up."""
        shrink = self.prior.mean_variance(count[..., 0])
        return sums.square() * self.prior.levels.spread(shrink)


def _unpack(statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    sums, squares = statistics[..., :-1].chunk(2, dim=-1)
    return sums, squares, statistics[..., -1:]

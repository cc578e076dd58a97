"""Normal-inverse-gamma clusters of regressions on p coefficients, each with its own design.

    −2 log p(curve_i | mean_k, variance_k)
        = (mean_k' A_i mean_k − 2 c_i' mean_k + Q_i) / variance_k + m_i log(2π variance_k) + D_i
    mean_k ~ N(0, variance_k · between),     variance_k ~ InverseGamma(shape, rate)

Features are (c, A, Q, m, D, 1), in float64.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.families.base import IndependentClusters
from torchfclust.kernels.families.nig import LOG_TWO_PI
from torchfclust.kernels.linalg import (
    cholesky,
    inverse_of,
    log_determinant,
    solve_lower,
    solve_transposed,
)


class Terms(NamedTuple):
    """c (..., p), A (..., p, p), and Q, m, D and the number of curves, each (...)."""

    linear: Tensor
    quadratic: Tensor
    squares: Tensor
    points: Tensor
    volume: Tensor
    curves: Tensor

    @classmethod
    def of(cls, statistics: Tensor) -> "Terms":
        p = math.isqrt(statistics.shape[-1] - 4)
        quadratic = statistics[..., p:-4].unflatten(-1, (p, p))
        return cls(statistics[..., :p], quadratic, *statistics[..., -4:].unbind(-1))

    def packed(self) -> Tensor:
        batch = self.linear.shape[:-1]
        scalars = torch.stack([each.expand(batch) for each in self[2:]], -1)
        return torch.cat([self.linear, self.quadratic.flatten(-2).expand(*batch, -1), scalars], -1)


@dataclass(frozen=True)
class Regression(IndependentClusters):
    """A `ClusterFamily`. `between` is (chain, p, p)."""

    between: Tensor
    shape: float
    rate: float

    @staticmethod
    def natural(means: Tensor, variance: Tensor) -> Tensor:
        """From means (chain, slot, p) and variances (chain, slot)."""
        linear = means / variance[..., None]
        quadratic = -linear[..., None] * means[..., None, :] / 2
        by_point, one = -(variance.log() + LOG_TWO_PI) / 2, variance.new_ones(())
        return Terms(linear, quadratic, -0.5 / variance, by_point, -one / 2, 0 * one).packed()

    def evidence(self, statistics: Tensor) -> Tensor:
        """Each cluster's log marginal likelihood (chain, slot, 1); zero for an empty slot."""
        terms, factor, _, residual = self._posterior(statistics)
        occam = log_determinant(factor) + self._prior[1] + terms.volume
        fit = self.integrate_variance(terms.points, residual)
        return ((fit - occam / 2) * (terms.curves > 0))[..., None]

    def fit_roughly(self, statistics: Tensor) -> Tensor:
        terms, factor, whitened, residual = self._posterior(statistics)
        variance = (2 * self.rate + residual) / (2 * self.shape + terms.points)
        return self.natural(solve_transposed(factor, whitened), variance)

    def draw(self, statistics: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Means and variances from their posterior; empty slots draw from the prior."""
        terms, factor, whitened, residual = self._posterior(statistics)
        variance = self.draw_variance(terms.points, residual, generator)
        noise = random.normal(whitened.shape, whitened, generator) * variance.sqrt()[..., None]
        return solve_transposed(factor, whitened + noise), variance

    def draw_variance(self, points: Tensor, squares: Tensor, generator: Generator) -> Tensor:
        return random.inverse_gamma(self.shape + points / 2, self.rate + squares / 2, generator)

    def integrate_variance(self, points: Tensor, squares: Tensor) -> Tensor:
        """The log density of so many normal errors with this sum of squares."""
        shape = self.shape + points / 2
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        log_gamma_integral = constant + shape.lgamma() - shape * (self.rate + squares / 2).log()
        return log_gamma_integral - points / 2 * LOG_TWO_PI

    def log_mean_prior(self, means: Tensor, variance: Tensor) -> Tensor:
        """(chain, slot), less the p log 2π / 2."""
        precision, volume = self._prior
        squares = ((means @ precision) * means).sum(-1) / variance
        return -(squares + volume + means.shape[-1] * variance.log()) / 2

    def _posterior(self, statistics: Tensor) -> tuple[Terms, Tensor, Tensor, Tensor]:
        """Also the factor of the mean's precision, the whitened mean, and the squares left over."""
        terms = Terms.of(statistics)
        factor = cholesky(self._prior[0][:, None] + terms.quadratic)
        whitened = solve_lower(factor, terms.linear)
        return terms, factor, whitened, (terms.squares - whitened.square().sum(-1)).clamp(min=0)

    @cached_property
    def _prior(self) -> tuple[Tensor, Tensor]:
        """The inverse of `between`, and its log determinant (chain, 1)."""
        factor = cholesky(self.between)
        return inverse_of(factor), log_determinant(factor)[:, None]

"""Normal-inverse-Wishart clusters: each has its own mean and full covariance in d dimensions.

    point_i ~ N(mean_k, covariance_k)
    mean_k ~ N(0, covariance_k / mean_precision),   covariance_k ~ InverseWishart(degrees, scale)

Features are (point, its outer product, 1). With κ = mean_precision, ν = degrees, Ψ = scale and a
cluster's count N, sum S and sum of outer products Q, the posterior has κ + N, ν + N and
Ψ* = Ψ + Q − S S' / (κ + N), and the log marginal likelihood is

    ½ [ν log|Ψ| − (ν + N) log|Ψ*| + d log(κ / (κ + N)) − N d log π] + log Γ_d((ν + N)/2) / Γ_d(ν/2).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.features import scores
from torchfclust.kernels.families.base import IndependentClusters
from torchfclust.kernels.linalg import (
    cholesky,
    inverse_of,
    invert_lower,
    log_determinant,
    solve_transposed,
)


class Gaussians(NamedTuple):
    """Means (chain, slot, d) and precisions (chain, slot, d, d)."""

    means: Tensor
    precision: Tensor

    def root(self) -> Tensor:
        """R (chain, slot, d, d), with R R' the covariance."""
        return invert_lower(cholesky(self.precision)).mT

    def natural(self) -> Tensor:
        """Natural parameters (chain, slot, feature)."""
        linear = (self.precision @ self.means[..., None])[..., 0]
        constant = (
            log_determinant(cholesky(self.precision))
            - (linear * self.means).sum(-1)
            - self.means.shape[-1] * math.log(2 * math.pi)
        )
        return torch.cat([linear, -0.5 * self.precision.flatten(-2), constant[..., None] / 2], -1)


@dataclass(frozen=True)
class NormalInverseWishart(IndependentClusters):
    """A `ClusterFamily`. `scale` is float64 (chain or 1, d, d)."""

    mean_precision: float
    degrees: float
    scale: Tensor

    @staticmethod
    def features(points: Tensor) -> Tensor:
        """(..., d) to (..., d + d² + 1)."""
        outer = (points[..., :, None] * points[..., None, :]).flatten(-2)
        return torch.cat([points, outer, torch.ones_like(points[..., :1])], -1)

    def evidence(self, statistics: Tensor) -> Tensor:
        """Each cluster's log marginal likelihood (chain, slot, 1); zero for an empty slot."""
        d = self.scale.shape[-1]
        count, _, factor = self._posterior(statistics)
        steps = torch.arange(d, dtype=count.dtype, device=count.device)
        prior_half = (self.degrees - steps) / 2
        gammas = ((prior_half + count[..., None] / 2).lgamma() - prior_half.lgamma()).sum(-1)
        twice_rest = (
            self.degrees * log_determinant(cholesky(self.scale))[:, None]
            - (self.degrees + count) * log_determinant(factor)
            - d * (count / self.mean_precision).log1p()
            - d * count * math.log(math.pi)
        )
        return (gammas + twice_rest / 2)[..., None]

    def fit_roughly(self, statistics: Tensor) -> Tensor:
        count, means, factor = self._posterior(statistics.double())
        precision = (self.degrees + count)[..., None, None] * inverse_of(factor)
        return Gaussians(means, precision).natural().to(statistics)

    def log_predictive(self, statistics: Tensor, features: Tensor) -> Tensor:
        """The Student t density (chain, slot, curve) of curves, each as a cluster's next member."""
        count, means, factor = self._posterior(statistics)
        d, inverse = means.shape[-1], inverse_of(factor)
        doubt, half = 1 / (self.mean_precision + count), (self.degrees + count + 1) / 2
        # A curve's squared distance from the mean, under Ψ*⁻¹, is linear in its features.
        linear = (inverse * means[..., None, :]).sum(-1)
        form = torch.cat(
            [-2 * linear, inverse.flatten(-2), (linear * means).sum(-1, keepdim=True)], -1
        )
        distance = scores((form / (1 + doubt[..., None])).to(features), features).clamp_(min=0)
        volume = log_determinant(factor) + d * (math.pi * (1 + doubt)).log()
        constant = half.lgamma() - (half - d / 2).lgamma() - volume / 2
        return constant[..., None].to(features) - half[..., None].to(features) * distance.log1p_()

    def draw(self, statistics: Tensor, generator: Generator) -> Gaussians:
        """Atoms from their posterior; empty slots draw from the prior."""
        count, center, factor = self._posterior(statistics)
        bartlett = random.wishart_factor(self.degrees + count, center.shape[-1], generator)
        root = invert_lower(factor).mT @ bartlett
        noise = random.normal(center.shape, center, generator)
        offset = factor @ solve_transposed(bartlett, noise)[..., None]
        means = center + offset[..., 0] / (self.mean_precision + count).sqrt()[..., None]
        return Gaussians(means, root @ root.mT)

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The count, the posterior mean, and the Cholesky factor of the posterior scale."""
        d = self.scale.shape[-1]
        sums, count = statistics[..., :d], statistics[..., -1]
        means = sums / (self.mean_precision + count)[..., None]
        scatter = (
            statistics[..., d:-1].unflatten(-1, (d, d)) - means[..., None] * sums[..., None, :]
        )
        return count, means, cholesky(self.scale[:, None] + scatter)

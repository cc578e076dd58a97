"""Split-merge with the covariance within clusters integrated out.

Two groups that share a cluster inflate that covariance until it covers both, and then no split is
accepted while it is held fixed. Given each curve's own coefficients, and each cluster's mean and
variance, it integrates in closed form over the scatter pooled from all the clusters. A proposed
cluster draws its mean and variance, and their importance weight is part of its evidence.

Features are (coefficients, their outer product, residual squares, points, 0, 1).
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels import NormalInverseWishart
from torchfclust.kernels.linalg import cholesky, deviance
from torchfclust.models.spline.covariance_prior import CovariancePrior
from torchfclust.models.spline.design import Design
from torchfclust.models.spline.regression import Regression, Terms

_VAGUE_MEAN = 1e-6


@dataclass(frozen=True)
class PooledScatter:
    """A `ClusterFamily` for n curves. `usual` (p, p) guesses the coefficients' covariance within a
    cluster, and only shapes proposals."""

    clusters: Regression
    within: CovariancePrior
    usual: Tensor
    n: int

    @staticmethod
    def features(design: Design, coefficients: Tensor) -> Tensor:
        outer, one = _outer(coefficients, coefficients), torch.ones_like(design.points)
        squares = design.residual_squares(coefficients)
        return Terms(coefficients, outer, squares, design.points, 0 * one, one).packed()

    def evidence(self, statistics: Tensor, means: Tensor, variance: Tensor) -> Tensor:
        """(chain, slot, 1 + p²): a log weight, then the scatter over the variance."""
        terms = Terms.of(statistics)
        center, factor = self._mean_proposal(terms)
        misfit = deviance(factor, means - center)
        weight = (
            self.clusters.integrate_variance(terms.points, terms.squares)
            + self.clusters.log_mean_prior(means, variance)
            + (misfit - terms.curves * means.shape[-1] * variance.log()) / 2
        )
        away = _outer(means - center, means - center) * terms.curves[..., None, None]
        scatter = terms.quadratic - _outer(center, terms.linear) + away
        scatter = scatter / variance[..., None, None]
        evidence = torch.cat([weight[..., None], scatter.flatten(-2)], -1)
        return torch.where(terms.curves[..., None] > 0, evidence, 0)

    def propose_evidence(self, statistics: Tensor, generator: Generator) -> Tensor:
        terms = Terms.of(statistics)
        center, factor = self._mean_proposal(terms)
        means = center + (factor @ random.normal((*center.shape, 1), center, generator))[..., 0]
        variance = self.clusters.draw_variance(terms.points, terms.squares, generator)
        return self.evidence(statistics, means, variance)

    def log_marginal(self, evidence: Tensor) -> Tensor:
        return evidence[:, 0] + self.within.log_marginal(self.n, self.scatter(evidence))

    def scatter(self, evidence: Tensor) -> Tensor:
        """(chain, p, p) from the summed evidence."""
        return evidence[:, 1:].unflatten(1, self.usual.shape)

    def fit_roughly(self, statistics: Tensor) -> Tensor:
        count = self._prior_curves
        gaussians = NormalInverseWishart(_VAGUE_MEAN, count, count * self.usual[None])
        natural = gaussians.fit_roughly(torch.cat([statistics[..., :-4], statistics[..., -1:]], -1))
        unused = torch.zeros_like(statistics[..., :3])
        return torch.cat([natural[..., :-1], unused, natural[..., -1:]], -1)

    @property
    def _prior_curves(self) -> float:
        """`usual` counts for this many curves."""
        return len(self.usual) + 2.0

    def _mean_proposal(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """A normal proposal about the sample mean: its centre, and its covariance's factor."""
        count = terms.curves.clamp(min=1)[..., None]
        center = terms.linear / count
        scatter = terms.quadratic - _outer(center, terms.linear) + self._prior_curves * self.usual
        return center, cholesky(scatter / (count * (count - 1 + self._prior_curves))[..., None])


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., :, None] * right[..., None, :]

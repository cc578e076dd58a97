"""The Wishart prior of the precision matrix Ω, given a partition, and its conjugate update.

Off its diagonal, the centre C is loading_i · loading_j within a cluster, and 0 between clusters.
With δ the degrees and σ² the dispersion, the three forms are

    covariance   Ω ~ Wishart(δ + n − 1, (δ σ² C)⁻¹)     C_ii = 1
    precision    Ω ~ Wishart(δ + n − 1, C / (δ σ²))     C_ii = 1 + loading_i²
    blocks       the first for each cluster's own block of Ω, and zeros between the blocks

docs/graph-partition.md derives the marginal likelihood.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.linalg import cholesky, inverse_of
from torchfclust.kernels.pairs import same_cluster

FORMS = ("covariance", "precision", "blocks")
# Without a limit on the centre's correlations, two copies of a variable have no finite likelihood.
_STRONGEST = 200.0
# The likelihood's rounding error grows with the degrees, and past this it is flat anyway.
MOST_DEGREES = 1e9


class Scatter(NamedTuple):
    """Σ y y' (chain or 1, n, n) over so many independent samples."""

    matrix: Tensor
    samples: int


class PrecisionDraw(NamedTuple):
    """Ω = B B' with B = factor'⁻¹ bartlett. Both are lower-triangular, (chain, n, n)."""

    factor: Tensor
    bartlett: Tensor

    def matrix(self) -> Tensor:
        root = torch.linalg.solve_triangular(self.factor.mT, self.bartlett, upper=True)
        return root @ root.mT

    def samples(self, count: int, generator: Generator) -> Tensor:
        """(chain, n, count) from N(0, Ω⁻¹)."""
        noise = random.normal((*self.factor.shape[:2], count), self.factor, generator)
        return self.factor @ torch.linalg.solve_triangular(self.bartlett.mT, noise, upper=True)


def cluster_totals(values: Tensor, labels: Tensor) -> Tensor:
    """(chain, n) the sum of the values in each vertex's cluster."""
    return torch.zeros_like(values).scatter_add_(1, labels, values).gather(1, labels)


class WishartPrior:
    """For each chain of a state. Its matrices are in units of `unit`, which is δ σ²."""

    def __init__(self, form: str, state: State) -> None:
        self.form, self.labels, self.degrees = form, state["labels"], state["degrees"]
        self.unit = (state["degrees"] * state["dispersion"])[..., None]
        self._scale = state["scale"]
        self.loadings, self.strengths = self.loadings_of(state["weights"])

    @cached_property
    def size(self) -> Tensor:
        """(chain, n) the dimension of the Wishart matrix that holds each vertex."""
        if self.form == "blocks":
            return self._cluster_size
        return torch.full_like(self.loadings, self.labels.shape[1])

    @cached_property
    def together(self) -> Tensor:
        """(chain, n, n) one where two vertices share a cluster, and else zero."""
        return same_cluster(self.labels, self.loadings.dtype)

    def loadings_of(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """For weights (chain, i), the loadings and the strengths: loading² / (C_ii − loading²)."""
        strengths = (self._scale * weights.square()).clamp(max=_STRONGEST)
        squares = strengths if self.form == "precision" else strengths / (1 + strengths)
        return squares.sqrt().copysign(weights), strengths

    def center(self) -> Tensor:
        """(chain, n, n) the centre as a covariance: C, or C⁻¹ in the precision form."""
        is_inverse = self.form == "precision"
        right = self.loadings / -(1 + self._cluster_strength) if is_inverse else self.loadings
        center = same_cluster(self.labels, right.dtype)
        center.mul_(self.loadings[:, :, None]).mul_(right[:, None])
        center.diagonal(dim1=1, dim2=2).add_(1 if is_inverse else 1 / (1 + self.strengths))
        return center

    def log_of_center(self) -> Tensor:
        """Each vertex's share (chain, n) of the log determinant of `center()`."""
        shared = self._cluster_strength.log1p() / self._cluster_size
        return -shared if self.form == "precision" else shared - self.strengths.log1p()

    def factor(self, scatter: Scatter) -> Tensor:
        """The Cholesky factor of the centre plus the scatter."""
        total = self.center().addcmul_(scatter.matrix, self.unit.reciprocal())
        return cholesky(self._within_blocks(total))

    def log_shrinkage(self, factor: Tensor) -> Tensor:
        """Each vertex's share (chain, n) of log |centre| − log |centre + scatter|."""
        return self.log_of_center() - 2 * factor.diagonal(dim1=1, dim2=2).log()

    def log_marginal(self, scatter: Scatter) -> Tensor:
        """(chain,) the density of the samples, with Ω integrated out."""
        factor, samples = self.factor(scatter), scatter.samples
        spread = factor.diagonal(dim1=1, dim2=2) * (math.pi * self.unit[:, 0]).sqrt()
        return (
            log_gamma_ratio(self.degrees + self._place(), samples)
            + (self.degrees + self.size - 1) / 2 * self.log_shrinkage(factor)
            - samples * spread.log()
        ).sum(1)

    def mean(self, scatter: Scatter) -> Tensor:
        """(chain, n, n) of Ω, given the samples."""
        degrees = self.degrees + self.size - 1 + scatter.samples
        return inverse_of(self.factor(scatter)) * degrees[..., None] / self.unit

    def draw(self, scatter: Scatter, generator: Generator) -> PrecisionDraw:
        """Ω given the samples, by Bartlett's decomposition."""
        degrees = self.degrees + self.size - 1 + scatter.samples - self._place()
        below = random.normal((*degrees.shape, degrees.shape[1]), degrees, generator).tril_(-1)
        diagonal = (2 * random.gamma(degrees / 2, generator)).sqrt()
        bartlett = self._within_blocks(below) + diagonal.diag_embed()
        return PrecisionDraw(self.factor(scatter) * self.unit.sqrt(), bartlett)

    @cached_property
    def _cluster_strength(self) -> Tensor:
        return cluster_totals(self.strengths, self.labels)

    @cached_property
    def _cluster_size(self) -> Tensor:
        return cluster_totals(torch.ones_like(self.loadings), self.labels)

    def _place(self) -> Tensor:
        """How many vertices come before each (chain, n) in its Wishart matrix."""
        if self.form == "blocks":
            return self.together.tril(-1).sum(2)
        return torch.arange(self.labels.shape[1], device=self.labels.device)

    def _within_blocks(self, matrix: Tensor) -> Tensor:
        return matrix.mul_(self.together) if self.form == "blocks" else matrix


def log_gamma_ratio(degrees: Tensor, samples: int) -> Tensor:
    return ((degrees + samples) / 2).lgamma() - (degrees / 2).lgamma()

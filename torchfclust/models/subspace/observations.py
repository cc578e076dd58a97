"""Points that are seen only in part, for clusters with a full covariance.

    value_i = design_i point_i + error_i,     error_i ~ N(0, diag(noise_i))

A row of the design that is zero says nothing, and a noise of zero is exact, so one form covers
everything from a complete curve to an empty one. The arithmetic is in float64.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.families.nig import LOG_TWO_PI
from torchfclust.kernels.linalg import cholesky, log_determinant, solve_lower, solve_transposed

# Below this noise, an observation's error is lost in rounding.
_EXACT = 1e-12


class Observations(NamedTuple):
    """`values` (g, d) or (chain, g, d), `design` (g, d, d) and `noise` (g, d), for g points."""

    values: Tensor
    design: Tensor
    noise: Tensor

    @classmethod
    def from_posteriors(cls, mean: Tensor, covariance: Tensor) -> "Observations":
        """The observations that would turn a standard normal prior into these posteriors."""
        noise, axes = torch.linalg.eigh(covariance)
        noise = noise.clamp(0, 1)
        strength = (1 - noise).sqrt()
        along_axes = (mean[:, None] @ axes)[:, 0]
        values = torch.where(strength > 1e-6, along_axes / strength, 0)
        return cls(values, strength[..., None] * axes.mT, noise)

    def expected_points(self) -> Tensor:
        """The points' means (..., g, d) under a standard normal prior."""
        return _apply(self.design.mT, self.values)

    def simulate(self, points: Tensor, generator: Generator) -> Tensor:
        """Observations (..., g, d) of these points."""
        errors = self.noise.sqrt() * random.normal(points.shape, self.noise, generator)
        return _apply(self.design, points) + errors

    def log_density(self, points: Tensor) -> Tensor:
        """Of the observations (..., g) given the points, up to a constant."""
        squares = (self.values - _apply(self.design, points)).square()
        return -torch.where(self.noise > _EXACT, squares / self.noise, 0).sum(-1) / 2

    def log_likelihood(self, means: Tensor, root: Tensor) -> Tensor:
        """(..., g), for normal points with these means (..., g, d) and covariance root root'."""
        factor = self._factor(self.design @ root)
        squares = solve_lower(factor, self.values - _apply(self.design, means)).square().sum(-1)
        return -(squares + log_determinant(factor) + means.shape[-1] * LOG_TWO_PI) / 2

    def draw_points(self, means: Tensor, root: Tensor, generator: Generator) -> Tensor:
        """The points (..., g, d) given their observations, by Matheron's rule."""
        points = means + _apply(root, random.normal(means.shape, means, generator))
        seen_root = self.design @ root
        factor = self._factor(seen_root)
        misfit = self.values - self.simulate(points, generator)
        pull = solve_transposed(factor, solve_lower(factor, misfit))
        return points + _apply(root, _apply(seen_root.mT, pull))

    def _factor(self, seen_root: Tensor) -> Tensor:
        return cholesky(seen_root @ seen_root.mT + torch.diag_embed(self.noise))


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)

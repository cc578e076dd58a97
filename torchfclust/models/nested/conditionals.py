"""The distribution of the responses given the predictors under one draw, and its functionals."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.kernels.linalg import invert_lower

_HALVINGS = 20


class Conditionals(NamedTuple):
    """Mixtures of normals for the responses at m positions, in the data's units.

    Attributes:
        weights: (..., m, atom), which sum to 1.
        means: (..., m, atom, response).
        roots: (..., 1, atom, response, response) Cholesky factors of the covariances.
    """

    weights: Tensor
    means: Tensor
    roots: Tensor

    def mean(self) -> Tensor:
        """(..., m, response)"""
        return (self.weights[..., None] * self.means).sum(-2)

    def variance(self) -> Tensor:
        """(..., m, response)"""
        each = (self.means - self.mean()[..., None, :]).square() + self.roots.square().sum(-1)
        return (self.weights[..., None] * each).sum(-2)

    def quantile(self, probability: float) -> Tensor:
        """(..., m, response), by bisection within the bounds of Cantelli's inequality."""
        mean, variance, deviations = self.mean(), self.variance(), self.roots.norm(dim=-1)
        odds = probability / (1 - probability)
        low, high = mean - (variance / odds).sqrt(), mean + (variance * odds).sqrt()
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            each = torch.special.ndtr((middle[..., None, :] - self.means) / deviations)
            is_short = (self.weights[..., None] * each).sum(-2) < probability
            low, high = middle.where(is_short, low), high.where(is_short, middle)
        return (low + high) / 2

    def density(self, y: Tensor) -> Tensor:
        """(..., m, k) at y (k, response)."""
        whiten = invert_lower(self.roots)
        white = whiten @ y.T - (whiten * self.means[..., None, :]).sum(-1, keepdim=True)
        peaks = whiten.diagonal(0, -2, -1).prod(-1) / (2 * math.pi) ** (y.shape[1] / 2)
        # The clamp keeps subnormal numbers, which are slow, out of the exponential.
        shapes = white.square_().sum(-2).clamp_(max=1400).mul_(-0.5).exp_()
        return ((self.weights * peaks)[..., None] * shapes).sum(-2)

    def nonlinearity(self, x: Tensor) -> Tensor:
        """(chain, i) the distance of each mean from its nearest line over x (i, m, predictor), in
        standard deviations. Of several responses, the farthest counts."""
        centered, mean = x - x.mean(1, keepdim=True), self.mean()
        scaled = centered / centered.abs().amax(1, keepdim=True).clamp(min=1e-300)
        design = pad(scaled, (1, 0), value=1)
        residuals = mean - design @ (torch.linalg.pinv(design) @ mean)
        return (residuals.square().mean(2) / self.variance().mean(2)).amax(-1).sqrt()

    def draw(self, generator: Generator) -> Tensor:
        """(..., m, response)"""
        atom = random.categorical(self.weights.log(), generator)[..., None, None]
        mean = self.means.take_along_dim(atom, -2)[..., 0, :]
        root = self.roots.take_along_dim(atom[..., None], -3)[..., 0, :, :]
        return mean + (root * random.normal(mean.shape, mean, generator)[..., None, :]).sum(-1)

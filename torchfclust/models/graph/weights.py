"""The prior of the vertices' weights: either sign, and a log-normal size. Or else all are 1."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random

# At a scale of 1, this puts 95% of the loadings between 0.35 and 0.94.
_LOG_SPREAD = 0.5
_FRESH_CANDIDATES = 3
_QUANTILES = 32


class WeightPrior(NamedTuple):
    """Weights are (chain, n)."""

    are_equal: bool

    def simulate(self, like: Tensor, generator: Generator) -> Tensor:
        if self.are_equal:
            return torch.ones_like(like)
        size, sign = random.normal((2, *like.shape), like, generator)
        return (_LOG_SPREAD * size).exp().copysign(sign)

    def log_density(self, weights: Tensor) -> Tensor:
        """(chain,) of the logs of their sizes, up to a constant."""
        return (weights.abs().log() / _LOG_SPREAD).square().sum(1) / -2

    def candidates(self, weights: Tensor, generator: Generator) -> Tensor:
        """(chain, n, j): each weight and some from the prior, all with both signs.

        To choose among them by the likelihood alone is a Gibbs step.
        """
        own = weights[..., None]
        if self.are_equal:
            return own
        sizes = torch.cat([own, self.simulate(own.expand(-1, -1, _FRESH_CANDIDATES), generator)], 2)
        return torch.cat([sizes, -sizes], 2)

    def flip(self, weights: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """Turn each cluster's signs over, all at once, or not."""
        if self.are_equal:
            return weights
        turned = random.bernoulli(torch.zeros_like(weights), generator).gather(1, labels)
        return torch.where(turned, -weights, weights)

    def resized(
        self, weights: Tensor, members: Tensor, is_split: Tensor, generator: Generator
    ) -> Tensor:
        """Parts hold together more tightly than their whole, so a split may raise its members'
        weights, and a merge lowers them by as much."""
        if self.are_equal:
            return weights
        log = random.normal(is_split.shape, weights, generator).clamp(min=0) * _LOG_SPREAD
        return weights * (members * log.where(is_split, -log)[:, None]).exp()

    def quantiles(self) -> Tensor:
        """(j,) equally likely weights, to average over."""
        if self.are_equal:
            return torch.ones(1, dtype=torch.float64)
        levels = (torch.arange(_QUANTILES, dtype=torch.float64) + 0.5) / _QUANTILES
        sizes = (_LOG_SPREAD * torch.special.ndtri(levels)).exp()
        return torch.cat([sizes, -sizes])

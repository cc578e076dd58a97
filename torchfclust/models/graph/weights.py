"""The prior of the vertices' weights: either sign, and a log-normal size. Or else all are 1."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random

# At a scale of 1, this puts 95% of the loadings between 0.35 and 0.94.
LOG_SPREAD = 0.5
_FRESH_CANDIDATES = 3
_QUANTILES = 32


class WeightPrior(NamedTuple):
    """Weights are (chain, n)."""

    are_equal: bool

    def simulate(self, like: Tensor, generator: Generator) -> Tensor:
        if self.are_equal:
            return torch.ones_like(like)
        size, sign = random.normal((2, *like.shape), like, generator)
        return (LOG_SPREAD * size).exp().copysign(sign)

    def log_density(self, weights: Tensor) -> Tensor:
        """(chain,) of the logs of their sizes, up to a constant."""
        return (weights.abs().log() / LOG_SPREAD).square().sum(1) / -2

    def candidates(self, weights: Tensor, generator: Generator) -> Tensor:
        """(chain, n, j): each weight and some from the prior, all with both signs.

        Choosing among them in proportion to the likelihood leaves the posterior invariant.
        """
        own = weights[..., None]
        if self.are_equal:
            return own
        sizes = torch.cat([own, self.simulate(own.expand(-1, -1, _FRESH_CANDIDATES), generator)], 2)
        return torch.cat([sizes, -sizes], 2)

    def flip(self, weights: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """With probability 1/2 for each cluster, reverse the signs of all its weights."""
        if self.are_equal:
            return weights
        turned = random.bernoulli(torch.zeros_like(weights), generator).gather(1, labels)
        return torch.where(turned, -weights, weights)

    def from_loadings(self, loadings: Tensor, scale: Tensor) -> Tensor:
        """Likely weights that give about these loadings. A loading of 0 stands for any."""
        if self.are_equal:
            return torch.ones_like(loadings)
        squares = loadings.square().clamp(max=1)
        logs = ((squares / (1 - squares) / scale).log() / 2).clamp(-2 * LOG_SPREAD, 2 * LOG_SPREAD)
        return logs.exp().copysign(loadings).masked_fill(loadings == 0, 1)

    def transported(
        self, weights: Tensor, before: Tensor, after: Tensor, generator: Generator
    ) -> Tensor:
        """Multiply the weights by the change in their estimates, to the power 0, 1/2 or 1.

        The reverse move undoes it, and the logs are only shifted, so there is no Hastings term.
        """
        share = random.integers(3, (len(weights), 1), weights, generator).to(weights) / 2
        ratio = after / before
        return torch.where(share > 0, weights * (ratio.abs() ** share).copysign(ratio), weights)

    def quantiles(self) -> Tensor:
        """(j,) equally likely weights, to average over."""
        if self.are_equal:
            return torch.ones(1, dtype=torch.float64)
        levels = (torch.arange(_QUANTILES, dtype=torch.float64) + 0.5) / _QUANTILES
        sizes = (LOG_SPREAD * torch.special.ndtri(levels)).exp()
        return torch.cat([sizes, -sizes])

"""The spike-and-slab prior on cluster means, with one set of indicators for all clusters.

    mean_kt ~ N(0, variance_kt · included_t · slab_scale_j)     for coefficient t at level j
    included_t ~ Bernoulli(inclusion_j)

Given the variances, the indicators are independent once the means are integrated out. A cluster's
evidence is its log marginal with no coefficient included, then one log Bayes factor for each
coefficient. That lets split-merge sum the indicators out: otherwise it could never separate two
groups that differ only where no coefficient is included yet.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.priors import Beta


class Levels:
    """Moves between coefficients (..., m) and their levels (..., level), given each one's level.

    `level_of` is (m,), or (chain, m) where each chain has its own basis.
    """

    def __init__(self, level_of: Tensor, device: torch.device | str = "cpu") -> None:
        self.level_of = level_of.to(device)
        members = torch.nn.functional.one_hot(level_of)
        self.sizes = members.sum(-2).to(device, torch.float64)
        self._members = {
            dtype: members.to(device, dtype) for dtype in (torch.float32, torch.float64)
        }

    def spread(self, by_level: Tensor) -> Tensor:
        """Repeat finite values over each level's coefficients."""
        return _times(by_level, self._members[by_level.dtype].mT)

    def look_up(self, by_level: Tensor) -> Tensor:
        """`spread` for values (..., chain, level) that may be infinite."""
        return by_level.gather(-1, self.level_of.expand(*by_level.shape[:-1], -1))

    def total(self, by_coefficient: Tensor) -> Tensor:
        return _times(by_coefficient, self._members[by_coefficient.dtype])


def _times(values: Tensor, matrix: Tensor) -> Tensor:
    is_row_for_each_chain = (values.ndim, matrix.ndim) == (2, 3)
    return (values[:, None] @ matrix)[:, 0] if is_row_for_each_chain else values @ matrix


@dataclass(frozen=True)
class SpikeSlab:
    """The prior, with float64 `slab_scale` and `inclusion_log_odds`, each (chain, level)."""

    levels: Levels
    slab_scale: Tensor
    inclusion_log_odds: Tensor

    def log_marginal(self, evidence: Tensor) -> Tensor:
        """Summed evidence (chain, 1 + m) to (chain,), with the indicators summed out."""
        log_spike, log_slab = self._log_priors
        return evidence[:, 0] + torch.logaddexp(log_spike, log_slab + evidence[:, 1:]).sum(1)

    def draw_included(self, log_bayes_factors: Tensor, generator: Generator) -> Tensor:
        """All the indicators (chain, m) in one draw, given the clusters' summed factors."""
        log_odds = self.levels.look_up(self.inclusion_log_odds)
        return random.bernoulli(log_odds + log_bayes_factors, generator)

    def log_prior(self, included: Tensor) -> Tensor:
        """The log prior (chain,) of the indicators (chain, m)."""
        count, log_odds = self.levels.total(included.double()), self.inclusion_log_odds
        excluded = self.levels.sizes - count
        spikes = torch.where(excluded > 0, excluded * log_odds, 0)
        return (self.levels.sizes * logsigmoid(log_odds) - spikes).sum(1)

    def signal_to_noise(self, counts: Tensor) -> Tensor:
        """The slab's variance over that of a cluster's sample mean: (chain, slot, level)."""
        return counts[..., None] * self.slab_scale[:, None]

    def mean_variance(self, counts: Tensor) -> Tensor:
        """An included mean's posterior variance over the noise's: (chain, slot, level).

        It is also the factor that takes a cluster's sum to its posterior mean.
        """
        return self.slab_scale[:, None] / (1 + self.signal_to_noise(counts))

    def draw_means(
        self, sums: Tensor, counts: Tensor, variance: Tensor, included: Tensor, generator: Generator
    ) -> Tensor:
        """Cluster means (chain, slot, m) in the dtype of `sums`; empty slots draw from the prior.

        `variance` broadcasts against them, and `counts` is (chain, slot).
        """
        root = self.levels.spread(self.mean_variance(counts).sqrt_().to(sums))
        root *= included.to(sums)[:, None]
        noise = random.normal(sums.shape, sums, generator).mul_(variance.sqrt().to(sums))
        return noise.addcmul_(root, sums).mul_(root)

    @cached_property
    def slab_by_coefficient(self) -> Tensor:
        """Each coefficient's slab scale (chain, m), whether it is included or not."""
        return self.levels.spread(self.slab_scale)

    @cached_property
    def _log_priors(self) -> tuple[Tensor, Tensor]:
        both = logsigmoid(torch.stack([-self.inclusion_log_odds, self.inclusion_log_odds]))
        log_spike, log_slab = self.levels.look_up(both)
        return log_spike, log_slab


def draw_slab_scale(
    levels: Levels,
    standardized_means: Tensor,
    occupied: Tensor,
    included: Tensor,
    prior: tuple[float | Tensor, Tensor],
    generator: Generator,
) -> Tensor:
    """The slab scales (chain, level), from the occupied slots (chain, slot) alone.

    Args:
        standardized_means: (chain, slot, m) the means over the noise's standard deviation.
        prior: the inverse gamma's shape, and its rate (level,).
    """
    shape, rate = prior
    squares = torch.where(occupied[..., None], standardized_means, 0).square_()
    energy = levels.total(squares.sum(1).double())
    terms = occupied.sum(1, keepdim=True) * levels.total(included.double())
    return random.inverse_gamma(shape + terms / 2, rate + energy / 2, generator)


def draw_inclusion_log_odds(
    levels: Levels, included: Tensor, prior: Beta, generator: Generator
) -> Tensor:
    """The inclusion probabilities (chain, level), as log odds, given indicators (chain, m)."""
    count = levels.total(included.double())
    return random.beta_log_odds(prior.a + count, prior.b + levels.sizes - count, generator)

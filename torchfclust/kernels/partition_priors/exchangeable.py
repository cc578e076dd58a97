"""Priors on partitions. Each has the form

    p(partition) = V(k) Π_clusters Γ(size − discount) / Γ(1 − discount),   k = number of clusters,

and weights that break a stick at Beta(1 − discount, concentration + k · discount). A mixture of
finite mixtures is the case of a negative discount (Miller and Harrison 2018).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import torch
from torch import Generator, Tensor

from torchfclust import random


class PartitionPrior(ABC):
    """A prior on partitions of n curves. Counts are float64 (chain, slot), 0 for an empty slot."""

    n: int
    discount: float

    @abstractmethod
    def log_count_weights(self, counts: Tensor) -> Tensor:
        """log V(k) for k = 1, ..., slots + 1, as (chain, slots + 1)."""

    @abstractmethod
    def stick_concentration(self, counts: Tensor, generator: Generator) -> Tensor:
        """The concentration (chain,) of the stick-breaking weights, given the partition."""

    def log_size_weights(self, counts: Tensor) -> Tensor:
        """Each cluster's own factor, in the shape of `counts`."""
        return (counts.clamp(min=1) - self.discount).lgamma() - math.lgamma(1 - self.discount)

    def log_probability(self, counts: Tensor) -> Tensor:
        """The log prior (chain,) of the partitions with these counts."""
        clusters = (counts > 0).sum(1, keepdim=True)
        count_weight = self.log_count_weights(counts).gather(1, clusters - 1)
        return count_weight[:, 0] + self.log_size_weights(counts).sum(1)

    def log_predictive(self, counts: Tensor) -> Tensor:
        """Where one more curve would go: (chain, slot + 1), the last for a new cluster."""
        clusters = (counts > 0).sum(1, keepdim=True)
        weights = self.with_curves(self.n + 1).log_count_weights(counts)
        opening = weights.gather(1, clusters) - weights.gather(1, clusters - 1)
        joining = torch.where(counts > 0, counts - self.discount, 0).log()
        return torch.cat([joining, opening], 1).log_softmax(1)

    def with_curves(self, n: int) -> Self:
        """The same prior for another number of curves. Every subclass is a dataclass."""
        return replace(cast(Any, self), n=n)

    def simulate(self, like: Tensor, generator: Generator) -> Tensor:
        """Labels (chain, n) from the prior, seated one curve at a time; `like` is (chain,)."""
        counts = like.new_zeros(len(like), self.n)
        labels = torch.zeros_like(counts, dtype=torch.long)
        for seated in range(1, self.n):
            counts.scatter_add_(1, labels[:, seated - 1, None], torch.ones_like(counts))
            choice = random.categorical(self.with_curves(seated).log_predictive(counts), generator)
            labels[:, seated] = torch.where(choice == self.n, (counts > 0).sum(1), choice)
        return labels


@dataclass(frozen=True)
class PitmanYorLaw(PartitionPrior):
    """The Pitman-Yor process; at discount 0, the Dirichlet process. `concentration` is (chain,)."""

    n: int
    concentration: Tensor
    discount: float = 0.0

    def log_count_weights(self, counts: Tensor) -> Tensor:
        alpha = self.concentration[:, None]
        openings = (alpha + self.discount * _one_to(counts.shape[1], counts)).log().cumsum(1)
        normalizer = (alpha + self.n).lgamma() - (alpha + 1).lgamma()
        return torch.nn.functional.pad(openings, (1, 0)) - normalizer

    def stick_concentration(self, counts: Tensor, generator: Generator) -> Tensor:
        return self.concentration


@dataclass(frozen=True)
class FiniteMixtureLaw(PartitionPrior):
    """M = 1 + Poisson(`extra_components`) components with Dirichlet(−discount, ...) weights."""

    n: int
    extra_components: float
    discount: float = -1.0

    def log_count_weights(self, counts: Tensor) -> Tensor:
        clusters = _one_to(counts.shape[1] + 1, counts)
        return self._log_joint_with_unused(clusters).logsumexp(1).expand(len(counts), -1)

    def stick_concentration(self, counts: Tensor, generator: Generator) -> Tensor:
        clusters = (counts > 0).sum(1).to(counts)
        unused = random.categorical(self._log_joint_with_unused(clusters), generator)
        return -self.discount * (clusters + unused)

    def _log_joint_with_unused(self, clusters: Tensor) -> Tensor:
        """The terms of V(k), for 0, 1, ... components that hold no curve: (k,) to (k, unused)."""
        rate, weight = self.extra_components, -self.discount
        # The terms fall at least as fast as Poisson(2 rate): past this they are below rounding.
        unused = _one_to(int(2 * rate + 10 * math.sqrt(2 * rate)) + 25, clusters) - 1
        components = clusters[:, None] + unused
        return (
            (components - 1) * math.log(rate)
            - rate
            + components.log()
            - (unused + 1).lgamma()
            + clusters[:, None] * math.log(weight)
            + (weight * components).lgamma()
            - (weight * components + self.n).lgamma()
        )


def _one_to(last: int, like: Tensor) -> Tensor:
    return torch.arange(1, last + 1, dtype=like.dtype, device=like.device)

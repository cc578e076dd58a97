"""The priors on how a cluster's points choose among atoms. Counts are (chain, ..., atom).

Both break a stick at Beta(1, β). A cluster's own atoms have no order, so only the partition of its
points matters. Common atoms keep one order for all the clusters, so their positions matter too.
A place is a position on the padded atom axis, whose length is the truncation level.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, pad

from torchfclust import random
from torchfclust.kernels import PitmanYorLaw
from torchfclust.kernels.partition_priors.dirichlet import Breaks, draw_breaks, log_partition_prior
from torchfclust.kernels.partition_priors.sticks import draw_slot_masses
from torchfclust.priors import Gamma


@dataclass(frozen=True)
class AtomWeights(ABC):
    """`concentration` is β, (chain,)."""

    concentration: Tensor

    @abstractmethod
    def log_probability(self, counts: Tensor) -> Tensor:
        """(chain, ...) that the points sit in just these places, with the weights summed out."""

    def log_numberings(self, counts: Tensor) -> Tensor:
        """(chain, ...) how many ways to fill the places are the same state of the model."""
        return torch.zeros_like(counts[..., 0])

    @abstractmethod
    def log_mean(self, counts: Tensor) -> Tensor:
        """Where one more point would go."""

    @abstractmethod
    def draw(self, counts: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Log weights for (chain, slot, atom), and whether points may join and leave each atom."""

    @abstractmethod
    def draw_concentration(self, counts: Tensor, prior: Gamma, generator: Generator) -> Tensor:
        """One Gibbs step, given counts (chain, slot, atom)."""

    def _beta(self, counts: Tensor) -> Tensor:
        return self.concentration.view(-1, *[1] * (counts.ndim - 1))


class OwnWeights(AtomWeights):
    """A Dirichlet process in each cluster, whose atoms take their places at random."""

    def log_probability(self, counts: Tensor) -> Tensor:
        return log_partition_prior(counts, self.concentration) - self.log_numberings(counts)

    def log_numberings(self, counts: Tensor) -> Tensor:
        return math.lgamma(counts.shape[-1] + 1) - ((counts == 0).sum(-1).double() + 1).lgamma()

    def log_mean(self, counts: Tensor) -> Tensor:
        beta, empty = self._beta(counts), counts == 0
        weights = torch.where(empty, beta / empty.sum(-1, keepdim=True), counts)
        return (weights / (beta + counts.sum(-1, keepdim=True))).log()

    def draw(self, counts: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        # The sticks do not depend on the number of points, which differs between the clusters.
        prior = PitmanYorLaw(0, self.concentration.repeat_interleave(counts.shape[1]))
        log_mass, log_rest, is_open = draw_slot_masses(counts.flatten(0, 1), prior, generator)
        total = torch.cat([log_mass, log_rest], 1).logsumexp(1, keepdim=True)
        return (log_mass - total).view_as(counts), is_open.view_as(counts)

    def draw_concentration(self, counts: Tensor, prior: Gamma, generator: Generator) -> Tensor:
        breaks = draw_breaks(counts, self.concentration, generator)
        return breaks.draw_concentration(prior, generator)


class CommonWeights(AtomWeights):
    """One stick for each cluster, broken over the same atoms in the same order."""

    def log_probability(self, counts: Tensor) -> Tensor:
        beta, later = self._beta(counts), _later(counts)
        gammas = (1 + counts).lgamma() + (beta + later).lgamma()
        return (beta.log() + gammas - (1 + beta + counts + later).lgamma()).sum(-1)

    def log_mean(self, counts: Tensor) -> Tensor:
        return _broken(((1 + counts) / (self._beta(counts) + _later(counts))).log())

    def draw(self, counts: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return _broken(self._draw_log_odds(counts, generator)), torch.ones_like(counts).bool()

    def log_odds_of_swaps(self, counts: Tensor) -> Tensor:
        """(chain, atom − 1) for changing the places of each atom and the next."""
        beyond = self._beta(counts) + _later(counts)[..., 1:]
        return ((beyond + counts[..., 1:]) / (beyond + counts[..., :-1])).log().sum(1)

    def draw_concentration(self, counts: Tensor, prior: Gamma, generator: Generator) -> Tensor:
        is_reached = counts + _later(counts) > 0
        log_left = logsigmoid(-self._draw_log_odds(counts, generator)).where(is_reached, 0)
        breaks = Breaks(is_reached.sum((1, 2)).double(), log_left.sum((1, 2)))
        return breaks.draw_concentration(prior, generator)

    def _draw_log_odds(self, counts: Tensor, generator: Generator) -> Tensor:
        return random.beta_log_odds(1 + counts, self._beta(counts) + _later(counts), generator)


def _later(counts: Tensor) -> Tensor:
    return counts.sum(-1, keepdim=True) - counts.cumsum(-1)


def _broken(log_odds: Tensor) -> Tensor:
    """Log weights, from the log odds of the share that each takes of what is left."""
    return logsigmoid(log_odds) + pad(logsigmoid(-log_odds).cumsum(-1)[..., :-1], (1, 0))


def simulate_atoms(slot_of: Tensor, slots: int, beta: Tensor, generator: Generator) -> Tensor:
    """Atoms (chain, point) for points in these slots, by stick-breaking with no truncation."""
    components, waiting = torch.zeros_like(slot_of), torch.ones_like(slot_of).bool()
    beta = beta[:, None].expand(-1, slots)
    while waiting.any():
        passing = logsigmoid(-random.beta_log_odds(torch.ones_like(beta), beta, generator))
        waiting &= random.uniform(slot_of.shape, beta, generator).log() < passing.gather(1, slot_of)
        components += waiting
    return components

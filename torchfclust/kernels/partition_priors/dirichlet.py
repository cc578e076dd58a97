"""Many Dirichlet processes in each chain, which share one concentration α."""

from typing import NamedTuple

from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.priors import Gamma

# Keeps the log of a concentration finite under a very vague prior.
_SMALLEST = 1e-300


class Breaks(NamedTuple):
    """Auxiliary variables b and log r, each (chain,), given which α has the likelihood α^b r^α."""

    number: Tensor
    log_left: Tensor

    def draw_concentration(self, prior: Gamma, generator: Generator) -> Tensor:
        drawn = random.gamma(prior.shape + self.number, generator) / (prior.rate - self.log_left)
        return drawn.clamp(min=_SMALLEST)


def draw_breaks(counts: Tensor, concentration: Tensor, generator: Generator) -> Breaks:
    """Escobar and West's beta variable, for each process of counts (chain, process, slot)."""
    members, later = counts.sum(-1), ((counts > 0).sum(-1) - 1).clamp(min=0)
    own = (concentration[:, None] + 1).expand_as(members)
    log_odds = random.beta_log_odds(own, (members - 1).clamp(min=0), generator)
    return Breaks(later.sum(1).double(), logsigmoid(log_odds).sum(1))


def log_partition_prior(counts: Tensor, concentration: Tensor) -> Tensor:
    """The log prior (chain, ...) of partitions with counts (chain, ..., slot), given α (chain,)."""
    alpha = concentration.view(-1, *[1] * (counts.ndim - 2))
    sizes = counts.clamp(min=1).lgamma_().sum(-1)
    seating = alpha.lgamma() - (alpha + counts.sum(-1)).lgamma()
    return counts.sign().sum(-1) * alpha.log() + sizes + seating

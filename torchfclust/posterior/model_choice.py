"""Which partitions fit best, and which of two settings the data favour."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.errors import InputError, notify
from torchfclust.interface import Sampler
from torchfclust.posterior.label_arrays import as_draws, first_members, spread
from torchfclust.posterior.partitions import by_size
from torchfclust.posterior.samples import Samples

_MOST_DRAWS_COUNTED, _MOST_LABELS_COUNTED = 8192, 2**24
_SCORING_STATES = 64
_BRIDGE_STATES, _FEWEST_BRIDGE_STATES = 1024, 128
# If two posteriors overlap by fewer draws than this, the estimate and its error mean little.
_LEAST_OVERLAP = 5.0


class RankedPartition(NamedTuple):
    """Labels (n,), their number of clusters, their score, and the share of draws equal to them."""

    labels: Tensor
    n_clusters: int
    score: float
    frequency: float


@dataclass(frozen=True)
class BayesFactor:
    """The natural log of p(data | first) / p(data | second).

    Attributes:
        log: the estimate, by bridge sampling.
        error: its Monte Carlo standard error; infinite if the two posteriors hardly overlap.
        lower, upper: bounds that hold in expectation, with or without overlap.
    """

    log: float
    error: float
    lower: float
    upper: float


def rank_partitions(samples: Samples, sampler: Sampler, candidates: int) -> list[RankedPartition]:
    draws = as_draws(samples.labels)
    most = min(_MOST_DRAWS_COUNTED, max(_MOST_LABELS_COUNTED // draws.shape[1], 1))
    draws = draws[spread(len(draws), most)]
    distinct, times = np.unique(first_members(draws), axis=0, return_counts=True)
    states, ranked = list(samples.some_states(_SCORING_STATES)), []
    # Most frequent first. Ties are broken by golden-ratio spacing, for a varied choice among them.
    order = np.lexsort((np.arange(len(times)) * 0.618034 % 1, -times))
    for at in order[:candidates]:
        labels = by_size(torch.from_numpy(distinct[at]))
        each = torch.cat([sampler.log_likelihood_of(labels, state) for state in states])
        score = float(each.logsumexp(0)) - math.log(len(each))
        frequency = float(times[at] / len(draws))
        ranked.append(RankedPartition(labels, int(labels.max()) + 1, score, frequency))
    return sorted(ranked, key=lambda partition: -partition.score)


def bridge_sampling(first: tuple[Samples, Sampler], second: tuple[Samples, Sampler]) -> BayesFactor:
    """Meng and Wong's (1996) optimal bridge."""
    states = [list(samples.some_states(_BRIDGE_STATES)) for samples, _ in (first, second)]
    bridges = [run[1].bridge(own) for run, own in zip((first, second), states, strict=True)]
    if min(len(own) * len(own[0]["labels"]) for own in states) < _FEWEST_BRIDGE_STATES:
        raise InputError(
            f"a Bayes factor needs {_FEWEST_BRIDGE_STATES} kept states of each run, in all"
        )
    generator = random.seeded(0)
    # Each is (state, chain): the log of a run's weight over the other's, at its own draws.
    at_first, at_second = (
        torch.stack(
            [own.weigh_own(s) - other.weigh_proposed(own.shared(s), generator) for s in kept]
        )
        for own, other, kept in zip(bridges, bridges[::-1], states, strict=True)
    )
    imbalance = math.log(at_first.numel() / at_second.numel())

    def shares(log_factor: float) -> tuple[Tensor, Tensor]:
        """The log probability that each draw could as well have come from the other run."""
        odds = log_factor - imbalance
        return logsigmoid(odds - at_first), logsigmoid(-odds - at_second)

    def surplus(log_factor: float) -> float:
        one, other = shares(log_factor)
        return float(one.logsumexp((0, 1)) - other.logsumexp((0, 1)))

    bracket = float(max(at_first.abs().max(), at_second.abs().max())) + abs(imbalance) + 10
    estimate = brentq(surplus, -bracket, bracket)
    sides = [side.exp() for side in shares(estimate)]
    lower, upper = sorted([-float(at_second.mean()), float(at_first.mean())])
    if sides[0].sum() < _LEAST_OVERLAP:
        notify(
            "the two posteriors hardly overlap, so all that is known of the log Bayes factor is "
            f"that it lies between {lower:.1f} and {upper:.1f}"
        )
        return BayesFactor(estimate, math.inf, lower, upper)
    return BayesFactor(estimate, math.hypot(*map(_relative_error, sides)), lower, upper)


def _relative_error(terms: Tensor) -> float:
    """The relative standard error of the mean of (state, chain), from at least 8 batch means."""
    batches = terms.tensor_split(math.ceil(8 / terms.shape[1]))
    means = torch.cat([batch.mean(0) for batch in batches])
    return float(means.std() / means.mean()) / math.sqrt(len(means))

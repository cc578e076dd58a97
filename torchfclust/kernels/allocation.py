"""Draw every curve's label at once, given the slots' weights and atoms."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.devices import reads_are_free
from torchfclust.kernels.features import Features, scores
from torchfclust.kernels.metropolis import accepts

# Stands in for a log weight of −inf inside a matrix product, where infinities breed NaN.
_CLOSED = -1e30
# A curve that is picked out of a tile costs about as much as this many that are left in it.
_COST_OF_PICKING_OUT = 6


def allocate(
    features: Features, labels: Tensor, log_weights: Tensor, natural: Tensor, generator: Generator
) -> Tensor:
    """New labels (chain, n): one matrix product and one uniform for each curve and chain.

    Args:
        labels: (chain, n) the current labels, which curves in closed slots keep.
        log_weights: (chain, slot) from `draw_slot_weights`.
        natural: (chain, slot, feature) each slot's atom as natural parameters.
    """
    weighted = natural.to(features.dtype, copy=True)
    weighted[..., -1] += log_weights.clamp(min=_CLOSED)
    drawn = labels.clone()
    for rows, tile in features.tiles(log_weights.numel()):
        drawn[:, rows] = _redraw(scores(weighted, tile), labels[:, rows], generator)
    if reads_are_free(labels) and log_weights.min() > -math.inf:
        return drawn
    return torch.where(_is_open(log_weights, labels), drawn, labels)


def allocate_by_likelihood(
    labels: Tensor, log_weights: Tensor, log_likelihood: Tensor, generator: Generator
) -> Tensor:
    """`allocate`, for log likelihoods (chain, slot, n) that are not one matrix product."""
    prior = log_weights.clamp(min=_CLOSED).to(log_likelihood)[..., None]
    drawn = random.categorical(prior + log_likelihood, generator, dim=1)
    return torch.where(_is_open(log_weights, labels), drawn, labels)


def allocate_by_proposal(
    labels: Tensor,
    log_weights: Tensor,
    guesses: Tensor,
    log_likelihood: Callable[[Tensor], Tensor],
    generator: Generator,
) -> Tensor:
    """A Metropolis-Hastings `allocate`, for curves too costly to score against every slot.

    Args:
        guesses: (chain, slot, n) rough log likelihoods that do not depend on the labels. Half of
            the proposals follow them and half the weights alone, so a bad guess cannot trap.
        log_likelihood: the exact log likelihood (chain, n) of the curves under labels (chain, n).
    """
    prior = log_weights.clamp(min=_CLOSED).to(guesses)[..., None].log_softmax(1)
    proposal = torch.logaddexp(prior, (prior + guesses).log_softmax(1))
    proposed = random.categorical(proposal, generator, dim=1)
    correction = prior - proposal

    def importance(candidate: Tensor) -> Tensor:
        return log_likelihood(candidate) + correction.gather(1, candidate[:, None])[:, 0]

    accepted = accepts(importance(proposed) - importance(labels), generator)
    return torch.where(accepted & _is_open(log_weights, labels), proposed, labels)


def _redraw(log_odds: Tensor, labels: Tensor, generator: Generator) -> Tensor:
    """Labels (chain, n) from log odds (chain, slot, n), which it overwrites.

    The inverse CDF takes the current slot last. Most curves are sure of theirs, and then the best
    rival alone shows that the uniform falls in it, so a CPU spares them the exponentials.
    """
    slots, labels = log_odds.shape[1], labels[:, None]
    own = log_odds.gather(1, labels)
    rivals = log_odds.scatter_(1, labels, _CLOSED)
    best = rivals.amax(1, keepdim=True)
    uniform = 1 - random.uniform(own.shape, own, generator)
    if reads_are_free(labels):
        in_doubt = ((uniform / slots).log_() <= best - own).view(-1).nonzero()[:, 0]
        if len(in_doubt) * _COST_OF_PICKING_OUT < labels.numel():
            drawn, n = labels.flatten(), labels.shape[2]
            if len(in_doubt):
                parts = (part.take(in_doubt)[:, None] for part in (own, best, uniform, labels))
                found = _invert(rivals[in_doubt // n, :, in_doubt % n], *parts)
                drawn = drawn.index_copy(0, in_doubt, found)
            return drawn.view(-1, n)
    return _invert(rivals, own, best, uniform, labels)


def _invert(rivals: Tensor, own: Tensor, best: Tensor, uniform: Tensor, labels: Tensor) -> Tensor:
    """The slots are along axis 1 of `rivals`, where the others have length 1."""
    top = torch.maximum(best, own)
    cumulative = rivals.sub_(top).clamp_(min=random.LOWEST_LOG_PROBABILITY).exp_().cumsum_(1)
    threshold = uniform * (cumulative[:, -1:] + (own - top).exp_())
    passed = cumulative.lt_(threshold).sum(1).long()
    return torch.where(passed < rivals.shape[1], passed, labels[:, 0])


def _is_open(log_weights: Tensor, labels: Tensor) -> Tensor:
    return (log_weights > -math.inf).gather(1, labels)

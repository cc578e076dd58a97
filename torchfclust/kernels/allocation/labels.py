"""Draw every curve's label at once, given the slots' weights and atoms."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.features import Features, Rows, scores
from torchfclust.kernels.metropolis import accepts

# Stands in for a log weight of −inf inside a matrix product, where an infinity can give NaN.
_CLOSED = -1e30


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
    drawn, tiles = torch.empty_like(labels), features.tiles(log_weights.numel())
    if (fused := features.fused) is None:
        for rows, tile in tiles:
            drawn[:, rows] = random.categorical(scores(weighted, tile), generator, dim=1)
        return torch.where(_is_open(log_weights, labels), drawn, labels)

    # For a large table on a CPU the draw is compiled, and each thread takes whole tiles.
    def redraw(rows: Rows, tile: Tensor, uniforms: Tensor) -> None:
        # The product is transposed, so that each curve's log odds lie side by side.
        if tile.ndim == 2:
            log_odds = scores(tile, weighted.flatten(0, 1)).unflatten(1, weighted.shape[:2])
        else:
            log_odds = scores(tile, weighted).transpose(0, 1)
        drawn[:, rows] = fused.redraw(log_odds, uniforms, is_open, labels[:, rows])

    is_open = log_weights > -math.inf
    fused.on_threads(
        partial(redraw, rows, tile, random.uniform((len(labels), tile.shape[-2]), tile, generator))
        for rows, tile in tiles
    )
    return drawn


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
        guesses: (chain, slot, n) approximate log likelihoods that do not depend on the labels.
            Half of the proposals use the weights alone, so that a bad guess cannot trap a curve.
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


def _is_open(log_weights: Tensor, labels: Tensor) -> Tensor:
    return (log_weights > -math.inf).gather(1, labels)

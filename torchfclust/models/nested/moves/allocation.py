"""Move curves between clusters, and points between atoms, given the atoms and their weights.

The paper's sweep is slow because it scores every point against every atom of every slot. Here a
few points of each curve are scored in every slot, to propose one; the whole curve only in two.
"""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.features import tile_elements
from torchfclust.kernels.allocation.labels import allocate_by_proposal
from torchfclust.kernels.devices import reads_are_free
from torchfclust.kernels.log_sum import log_sum
from torchfclust.models.nested.points.chunks import Chunks

# Stands in for a log weight of −inf inside a matrix product, where infinities breed NaN.
_LOG_ZERO = -1e30
_FEWEST_TILE_CURVES = 32


def mixtures(natural: Tensor, log_weights: Tensor) -> Tensor:
    """Coefficients (chain, slot, atom, feature) of each atom's log weight plus its log density."""
    weighted = natural.expand(*log_weights.shape, -1).clone()
    weighted[..., 0] += log_weights.clamp(min=_LOG_ZERO)
    return weighted


def log_likelihood(chunks: Chunks, mixture: Tensor, labels: Tensor) -> Tensor:
    """(chain, n) of each curve in the slot that the labels give it."""
    by_point = [log_sum(tile, 2) for tile in chunks.scores(mixture, labels)]
    return chunks.by_curve(torch.cat(by_point, 1).flatten(1))


def draw_components(
    chunks: Chunks, mixture: Tensor, labels: Tensor, generator: Generator
) -> Tensor:
    """(chain, point) each point's atom."""
    drawn = [random.categorical(tile, generator, 2) for tile in chunks.scores(mixture, labels)]
    return torch.cat(drawn, 1).flatten(1) * chunks.is_real


def draw_labels(
    chunks: Chunks, mixture: Tensor, labels: Tensor, log_weights: Tensor, generator: Generator
) -> Tensor:
    """A Metropolis-Hastings step for every curve, with its points' atoms summed out."""

    def fit(candidate: Tensor) -> Tensor:
        if reads_are_free(labels):
            return _gains(chunks, mixture, labels, candidate)
        return log_likelihood(chunks, mixture, candidate)

    guesses = _subsampled_scores(chunks, mixture, generator)
    return allocate_by_proposal(labels, log_weights, guesses, fit, generator)


def _gains(chunks: Chunks, mixture: Tensor, labels: Tensor, candidate: Tensor) -> Tensor:
    """(chain, n) the rise in log likelihood. It skips curves that are offered their own slot."""
    gains = mixture.new_zeros(labels.shape)
    chain, chunk = (candidate != labels)[:, chunks.curve].nonzero().unbind(1)
    if not len(chunk):
        return gains
    after, before = (
        torch.cat([log_sum(tile, 1) for tile in chunks.scores_at(mixture, each, chain, chunk)])
        for each in (candidate, labels)
    )
    by_chunk = (after - before).where(chunks.is_real.view(-1, chunks.width)[chunk], 0).sum(1)
    return gains.index_put_((chain, chunks.curve[chunk]), by_chunk.double(), accumulate=True)


def _subsampled_scores(chunks: Chunks, mixture: Tensor, generator: Generator) -> Tensor:
    """(chain, slot, n) log likelihoods of a subsample, sized to cost one pass over the data."""
    chains, slots, atoms, _ = mixture.shape
    count = -(-chunks.observations // (chunks.n * slots))
    coefficients = mixture.flatten(1, 2).to(chunks.dtype)
    fitting = tile_elements(mixture.device) // (chains * slots * atoms * count)
    guesses = []
    for tile in chunks.some_of_each(count, generator).split(max(fitting, _FEWEST_TILE_CURVES), 1):
        scores = coefficients @ tile.flatten(1, 2).mT
        guesses.append(log_sum(scores.view(chains, slots, atoms, -1, count), 2).sum(-1))
    return torch.cat(guesses, 2).double()

"""The likelihood of new curves in each cluster, and in a cluster of their own."""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State
from torchfclust.models.nested.moves import allocation
from torchfclust.models.nested.moves.regroup import scorer
from torchfclust.models.nested.moves.seating import Block, block_edges, seat
from torchfclust.models.nested.points.chunks import Chunks
from torchfclust.models.nested.priors.atoms import Atoms, natural
from torchfclust.models.nested.priors.weights import AtomWeights, CommonWeights


def log_likelihoods(
    chunks: Chunks, state: State, atoms: Atoms, weights: AtomWeights, generator: Generator
) -> Tensor:
    """(chain, slot + 1, new). Each is unbiased, given the state, before the log is taken."""
    counts = state["moments"][..., 0]
    densities = natural(state["maps"], atoms.predictors)
    mixture = allocation.mixtures(densities, weights.draw(counts, generator)[0])
    labels = state["labels"].new_zeros(len(counts), chunks.n)
    known = [allocation.log_likelihood(chunks, mixture, labels + k) for k in range(counts.shape[1])]
    return torch.stack([*known, alone(chunks, state, atoms, weights, generator)[0]], 1)


def alone(
    chunks: Chunks, state: State, atoms: Atoms, weights: AtomWeights, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Each curve as a cluster of its own, with its points seated in a random order.

    Returns:
        An importance sample (chain, new) of its log likelihood, and the seating's moments.
    """
    densities = natural(state["maps"], atoms.predictors)
    chains, _, places, width = densities.shape
    owner = chunks.curve.repeat_interleave(chunks.width)
    keys = random.uniform(owner.shape, densities, generator) + ~chunks.is_real + 2 * owner
    # With the longest curves first, a late block holds only those that reach it.
    shuffled, longest_first = keys.argsort(), chunks.sizes.argsort(descending=True)
    sizes, first, blocks = chunks.sizes[longest_first], chunks.first[longest_first], []
    for start, stop in block_edges(chunks.longest):
        lanes, rank = int((sizes > start).sum()), torch.arange(start, stop)
        is_there = rank < sizes[:lanes, None]
        points = shuffled[(first[:lanes, None] + rank) * is_there]
        features = chunks.features[0, points] * is_there[..., None]
        blocks.append(Block(features[None, :, None].expand(chains, -1, -1, -1, -1)))
    common, is_common = densities[:, None], isinstance(weights, CommonWeights)

    def among_common(moments: Tensor, features: Tensor) -> Tensor:
        return common @ features.mT + weights.log_mean(moments[..., 0])[..., None]

    score = among_common if is_common else scorer(atoms, weights, densities.dtype)
    empty = densities.new_zeros(chains, chunks.n, 1, places, width)
    moments, log_proposal, _ = seat(empty, blocks, score, generator)
    points = (common * moments).sum(-1) if is_common else atoms.log_marginal(moments)
    log_weight = points.sum(-1) + weights.log_probability(moments[..., 0]) - log_proposal
    back = longest_first.argsort()
    return log_weight[:, back, 0], moments[:, back, 0]

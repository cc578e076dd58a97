"""The likelihood of new curves in each cluster, and in a cluster of their own."""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.models.base import State
from torchfclust.models.nested import allocation
from torchfclust.models.nested.atoms import Atoms, natural
from torchfclust.models.nested.chunks import Chunks
from torchfclust.models.nested.regroup import scorer
from torchfclust.models.nested.seating import Block, block_edges, seat
from torchfclust.models.nested.weights import AtomWeights, CommonWeights


def log_likelihoods(
    chunks: Chunks, state: State, atoms: Atoms, weights: AtomWeights, generator: Generator
) -> Tensor:
    """(chain, slot + 1, new). Each is unbiased, given the state, before the log is taken."""
    counts = state["moments"][..., 0]
    densities = natural(state["maps"], atoms.predictors)
    mixture = allocation.mixtures(densities, weights.draw(counts, generator)[0])
    labels = state["labels"].new_zeros(len(counts), chunks.n)
    known = [allocation.log_likelihood(chunks, mixture, labels + k) for k in range(counts.shape[1])]
    return torch.stack([*known, _alone(chunks, densities, atoms, weights, generator)], 1)


def _alone(
    chunks: Chunks, densities: Tensor, atoms: Atoms, weights: AtomWeights, generator: Generator
) -> Tensor:
    """(chain, new) by importance sampling, with each curve's points seated in a random order."""
    chains, _, places, width = densities.shape
    rank = torch.arange(max(chunks.longest, 1))
    is_there = rank < chunks.sizes[:, None]
    order = (random.uniform(is_there.shape, densities, generator) + ~is_there).argsort(1)
    features = chunks.features[0, (chunks.first[:, None] + order) * is_there] * is_there[..., None]
    blocks = [
        Block(features[None, :, None, start:stop].expand(chains, -1, -1, -1, -1))
        for start, stop in block_edges(len(rank))
    ]
    common, is_common = densities[:, None], isinstance(weights, CommonWeights)

    def among_common(moments: Tensor, features: Tensor) -> Tensor:
        return common @ features.mT + weights.log_mean(moments[..., 0])[..., None]

    score = among_common if is_common else scorer(atoms, weights, densities.dtype)
    empty = densities.new_zeros(chains, chunks.n, 1, places, width)
    moments, log_proposal, _ = seat(empty, blocks, score, generator)
    points = (common * moments).sum(-1) if is_common else atoms.log_marginal(moments)
    return (points.sum(-1) + weights.log_probability(moments[..., 0]) - log_proposal)[..., 0]

"""Stick-breaking weights for a fixed number of slots, with no truncation error.

Given the partition, a cluster has mass Gamma(size − discount). The atoms that hold no curve share
the mass Gamma(concentration + k · discount), broken off in size-biased order into the empty slots.
There may be infinitely many of them, and simply dropping the rest would bias the sampler.

So give every atom an exponential clock whose rate is its mass. Size-biased order is the order in
which the clocks ring. Let the horizon be the moment when the first atom that finds no slot rings,
and call an atom open if it rang before. Moving curves between open atoms changes neither the open
set nor the horizon, so it is an exact Gibbs step. With a few spare slots the horizon is late, and
every slot is open. docs/sampler.md has the argument in full.
"""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.kernels.partition_priors.exchangeable import PartitionPrior


def draw_slot_weights(counts: Tensor, law: PartitionPrior, generator: Generator) -> Tensor:
    """Unnormalised log weights (chain, slot) given float64 counts (chain, slot).

    A slot that is closed for this step gets −inf: no curve may join or leave it.
    """
    log_weights, _, is_open = draw_slot_masses(counts, law, generator)
    return torch.where(is_open, log_weights, -math.inf)


def draw_slot_masses(
    counts: Tensor, prior: PartitionPrior, generator: Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Each slot's log mass, that (chain, 1) of the atoms with no slot, and which slots are open."""
    empty = counts == 0
    clusters = (~empty).sum(1, keepdim=True)
    concentration = prior.stick_concentration(counts, generator)[:, None]
    # Column 0 is all the unoccupied mass; the others are what each break leaves of the stick.
    atoms_so_far = torch.cat([clusters, clusters + empty.cumsum(1)], 1).to(counts)
    rest_shape = (concentration + prior.discount * atoms_so_far).clamp(min=0)
    log_rest = random.log_gamma(rest_shape, generator)
    log_own = random.log_gamma(counts.clamp(min=1) - prior.discount, generator)

    break_log_odds = log_own - log_rest[:, 1:]
    log_kept = torch.where(empty, logsigmoid(-break_log_odds), 0)
    log_left = torch.cat([log_rest[:, :1], log_kept], 1).cumsum(1)
    log_weights = torch.where(empty, log_left[:, :-1] + logsigmoid(break_log_odds), log_own)

    is_open = empty | _rings_in_time(log_weights, log_left, empty, generator)
    return log_weights, log_left[:, -1:], is_open


def _rings_in_time(
    log_weights: Tensor, log_left: Tensor, empty: Tensor, generator: Generator
) -> Tensor:
    """Whether each slot's clock rings before the horizon. `log_left` is (chain, 1 + slot)."""
    log_waits = _log_exponential(log_left, generator) - log_left
    log_waits[:, 1:].masked_fill_(~empty, -math.inf)
    log_horizon = log_waits.logsumexp(1, keepdim=True)
    return _log_exponential(log_weights, generator) - log_weights < log_horizon


def _log_exponential(like: Tensor, generator: Generator) -> Tensor:
    return random.uniform(like.shape, like, generator).log_().neg_().log_()

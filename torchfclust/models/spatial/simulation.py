"""Draws from the prior and from the likelihood, on the CPU."""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.allocation.slots import slot_counts
from torchfclust.models.spatial.parts import Parts
from torchfclust.models.spatial.regions.voronoi import Centers


def simulate_state(parts: Parts, chains: int, generator: Generator) -> State:
    batches: list[State] = []
    while sum(len(batch["labels"]) for batch in batches) < chains:
        batches.append(_admissible_partitions(parts, chains, generator))
    state = {name: torch.cat([batch[name] for batch in batches])[:chains] for name in batches[0]}
    scale = parts.scale_prior.simulate(state["centers"].numel(), generator).view(chains, -1)
    state |= {"scale": scale, "effects": parts.effect_prior.simulate(scale, generator)}
    state |= parts.variation.simulate(scale, generator)
    imputed = parts.data.at_gaps(simulate_data(parts, state, generator))
    return state | {"imputed": imputed, "log_likelihood": scale.new_zeros(chains)}


def simulate_data(parts: Parts, state: State, generator: Generator) -> Tensor:
    """(chain, n, m) in standardised units."""
    layout = parts.layout(state)
    noise, field = parts.variation.by_mode(state, layout)
    modes = (noise + field).sqrt() * random.normal(noise.shape, noise, generator)
    fit = parts.data.fit(state["effects"], state["labels"])
    return fit + parts.data.synthesize(layout.synthesize(modes))


def _admissible_partitions(parts: Parts, tries: int, generator: Generator) -> State:
    """Those of so many draws whose regions are connected and large enough."""
    voronoi, like = parts.voronoi, parts.voronoi.log_count_prior
    count = random.categorical(like.expand(tries, -1), generator)
    is_used = torch.arange(voronoi.most) < count[:, None]
    shuffled = random.uniform((tries, voronoi.n), like, generator).argsort(1)[:, : voronoi.most]
    ranks = random.uniform(is_used.shape, like, generator)
    centers = Centers(shuffled.where(is_used, voronoi.n), ranks)
    labels = random.categorical(voronoi.choices(centers).double().log(), generator, 1)
    is_large = ((slot_counts(labels, voronoi.most) >= voronoi.min_size) == is_used).all(1)
    kept = is_large & (parts.spectra.layout(labels, voronoi.most).pieces == count)
    return {"labels": labels[kept], "centers": centers.sites[kept], "ranks": ranks[kept]}

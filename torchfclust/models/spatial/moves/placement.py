"""From each site's score in each region, to centres and labels that the prior allows. On the CPU.

An evolutionary search finds centres whose choice sets offer every site a region that suits it. It
holds a set of regions as the bits of an integer, which makes a thousand tessellations cheap.
"""

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.kernels.allocation.slots import indicator
from torchfclust.models.spatial.regions.sites import Sites
from torchfclust.models.spatial.regions.voronoi import Centers, Voronoi

_GENERATIONS, _PATIENCE, _OFFSPRING, _MOST_MOVED = 24, 5, 96, 3
# Each offspring's row number, repeated once for each centre that it moves.
_MUTATED = np.repeat(np.arange(_OFFSPRING), 1 + np.arange(_OFFSPRING) % _MOST_MOVED)
_BITS_OF_A_BYTE = 2 ** np.arange(8, dtype=np.uint8)
# A region suits a site if its score is within the tolerance of the best. Other losses are capped.
_TOLERANCE, _MOST_LOSS = 4.0, 20.0
# Added to a site's score for its nearest centre, so that similar regions get a clean boundary.
_NEAREST_BONUS = 3.0


def place_centers(sites: Sites, centers: Centers, scores: Tensor, generator: Generator) -> Centers:
    """For scores (chain, slot, n). Each generation keeps the best of many small changes."""
    rng = np.random.default_rng(int(random.integers(2**62, (), scores, generator)))
    placed = centers.sites.clone()
    for places, ranks, own in zip(
        *(x.numpy() for x in (placed, centers.ranks, scores)), strict=True
    ):
        slots = np.flatnonzero(places < sites.n)
        slots = slots[ranks[slots].argsort()]
        if len(slots) > 1:
            places[slots] = _evolve(sites, places[slots], own[slots], rng)
    return Centers(placed, centers.ranks)


def admissible(voronoi: Voronoi, centers: Centers, scores: Tensor) -> tuple[Centers, Tensor]:
    """Each site's best label, repaired so that regions are connected and large enough. A region
    that cannot be repaired is dropped."""
    centers = Centers(centers.sites.clone(), centers.ranks)
    while True:
        choices, slots = voronoi.choices(centers), scores.shape[1]
        nearest = indicator(voronoi.nearest(centers), slots, scores.dtype)
        wanted = (scores + _NEAREST_BONUS * nearest).masked_fill(~choices, -torch.inf).argmax(1)
        labels = _grown(voronoi.sites, _largest_pieces(voronoi.sites, wanted, slots), choices)
        sizes = indicator(labels, slots, torch.long).sum(2)
        sizes = sizes.masked_fill(centers.sites == voronoi.n, voronoi.n + 1)
        is_stranded = labels == slots
        is_faulty = is_stranded.any(1) | (sizes.amin(1) < voronoi.min_size)
        if not is_faulty.any():
            return centers, labels
        at_fault = wanted.gather(1, is_stranded.byte().argmax(1, keepdim=True))[:, 0]
        dropped = sizes.argmin(1).where(sizes.amin(1) < voronoi.min_size, at_fault)
        centers.sites[is_faulty, dropped[is_faulty]] = voronoi.n


def _largest_pieces(sites: Sites, labels: Tensor, slots: int) -> Tensor:
    """The labels, with `slots` for the sites outside their region's largest piece."""
    piece = torch.from_numpy(sites.pieces(labels)).long()
    merit = piece.flatten().bincount()[piece] * piece.numel() + piece
    best = merit.new_zeros(len(labels), slots).scatter_reduce(1, labels, merit, "amax")
    return labels.where(merit == best.gather(1, labels), slots)


def _grown(sites: Sites, labels: Tensor, choices: Tensor) -> Tensor:
    """Sites with no label take a neighbour's, for as long as any can."""
    slots = choices.shape[1]
    allowed = pad(choices.mT, (0, 1))
    while True:
        around = pad(labels, (0, 1), value=slots)[:, sites.neighbors[:-1]]
        offered = around.where(allowed.gather(2, around), slots).amin(2)
        grown = labels.where(labels < slots, offered)
        if torch.equal(grown, labels):
            return labels
        labels = grown


def _evolve(
    sites: Sites, places: np.ndarray, scores: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    # Past 64 regions some share a bit, which only makes the search less precise.
    kind = np.min_scalar_type(2 ** min(len(places), 64) - 1)
    bits = (2 ** (np.arange(len(places), dtype=np.uint64) % np.uint64(64))).astype(kind)
    shortfall = scores.max(0) - scores
    suits = shortfall <= _TOLERANCE
    wanted = np.bitwise_or.reduce(bits[:, None] * suits)[:, None]
    loss = np.where(suits, _MOST_LOSS, shortfall).min(0).clip(max=_MOST_LOSS).astype(np.float32)
    population, least, stale = places[None], np.inf, 0
    for _ in range(_GENERATIONS):
        choices = _choices(sites, population, bits)
        is_misplaced = (choices & wanted) == 0
        cost = loss @ is_misplaced + np.log(np.bitwise_count(choices), dtype=np.float32).sum(0)
        cost[(np.diff(np.sort(population), axis=1) == 0).any(1)] = np.inf
        best = cost.argmin()
        stale = 0 if cost[best] < least else stale + 1
        places, least = population[best], cost[best]
        if stale == _PATIENCE:
            break
        # The regions that misplaced sites want, or are confined to, are the likeliest to move.
        concerned = (choices[:, best] | wanted[:, 0])[is_misplaced[:, best]]
        urgency = 1.0 + np.count_nonzero(concerned[:, None] & bits, axis=0)
        population = _mutate(sites, places, urgency / urgency.sum(), rng)
    return places


def _mutate(
    sites: Sites, places: np.ndarray, chances: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(population, region) whose last row is unchanged. Moves are of every length, mostly short."""
    population, (kind, length) = (
        np.tile(places, (_OFFSPRING + 1, 1)),
        rng.random((2, len(_MUTATED))),
    )
    which = np.searchsorted(chances.cumsum()[:-1], kind)
    population[_MUTATED, which] = sites.by_distance[places[which], (sites.n**length).astype(int)]
    return population


def _choices(sites: Sites, population: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """(n, population) as `Voronoi.choices`, for centres in the order of their ranks."""
    distances = sites.distance_ranks.take(population.T, 0)
    is_nearest = (distances == distances.min(0)).view(np.uint8)
    nearest = np.zeros((sites.n, len(population)), bits.dtype)
    # Eight regions at a time, so that the large passes are over single bytes.
    for first in range(0, len(bits), 8):
        eight = is_nearest[first : first + 8]
        eight *= _BITS_OF_A_BYTE[: len(eight), None, None]
        nearest |= np.bitwise_or.reduce(eight).T * bits[first]
    if not sites.order:
        return nearest & (~nearest + 1)
    alone = nearest * (nearest & (nearest - 1) == 0)
    for nearby in sites.within_order.numpy():
        nearest |= alone.take(nearby, 0)
    return nearest

"""A greedy search for centres whose choice sets let every site have a region that suits it.

It is no part of a sweep, and runs in NumPy. A set of regions is a set of bits, which makes a
thousand tessellations cheap.
"""

import numpy as np
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.models.spatial.regions.sites import Sites
from torchfclust.models.spatial.regions.voronoi import Centers

_GENERATIONS, _PATIENCE, _BROOD, _MOST_MOVED = 24, 5, 96, 3
# A row of the brood is here once for each centre that it moves.
_MUTATED = np.repeat(np.arange(_BROOD), 1 + np.arange(_BROOD) % _MOST_MOVED)
_BITS_OF_A_BYTE = 2 ** np.arange(8, dtype=np.uint8)
# Regions whose scores are within this of a site's best suit it; it loses at most so much elsewhere.
_TOLERANCE, _MOST_LOSS = 4.0, 20.0


def place_centers(sites: Sites, centers: Centers, scores: Tensor, generator: Generator) -> Centers:
    """For scores (chain, slot, n). Each generation keeps the best of many small changes."""
    rng = np.random.default_rng(int(random.integers(2**62, (), scores, generator)))
    placed = centers.sites.clone()
    for places, ranks, own in zip(
        placed.numpy(), centers.ranks.numpy(), scores.numpy(), strict=True
    ):
        slots = np.flatnonzero(places < sites.n)
        slots = slots[ranks[slots].argsort()]
        if len(slots) > 1:
            places[slots] = _evolve(sites, places[slots], own[slots], rng)
    return Centers(placed, centers.ranks)


def _evolve(
    sites: Sites, places: np.ndarray, scores: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    # Past 64 regions some share a bit, which only blurs the search.
    kind = np.min_scalar_type(2 ** min(len(places), 64) - 1)
    bits = (2 ** (np.arange(len(places), dtype=np.uint64) % np.uint64(64))).astype(kind)
    shortfall = scores.max(0) - scores
    suits = shortfall <= _TOLERANCE
    wanted = np.bitwise_or.reduce(bits[:, None] * suits)[:, None]
    loss = np.where(suits, _MOST_LOSS, shortfall).min(0).clip(max=_MOST_LOSS).astype(np.float32)
    brood, least, stale = places[None], np.inf, 0
    for _ in range(_GENERATIONS):
        choices = _choices(sites, brood, bits)
        is_misplaced = (choices & wanted) == 0
        cost = loss @ is_misplaced + np.log(np.bitwise_count(choices), dtype=np.float32).sum(0)
        cost[(np.diff(np.sort(brood), axis=1) == 0).any(1)] = np.inf
        best = cost.argmin()
        stale = 0 if cost[best] < least else stale + 1
        places, least = brood[best], cost[best]
        if stale == _PATIENCE:
            break
        # The regions that misplaced sites want, or are held by, are the likeliest to move.
        concerned = (choices[:, best] | wanted[:, 0])[is_misplaced[:, best]]
        urgency = 1.0 + np.count_nonzero(concerned[:, None] & bits, axis=0)
        brood = _mutate(sites, places, urgency / urgency.sum(), rng)
    return places


def _mutate(
    sites: Sites, places: np.ndarray, chances: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(brood, region) whose last row is unchanged. Moves are of every length, mostly short."""
    brood, (kind, length) = np.tile(places, (_BROOD + 1, 1)), rng.random((2, len(_MUTATED)))
    which = np.searchsorted(chances.cumsum()[:-1], kind)
    brood[_MUTATED, which] = sites.by_distance[places[which], (sites.n**length).astype(int)]
    return brood


def _choices(sites: Sites, brood: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """(n, brood) as `Voronoi.choices`, for centres in the order of their ranks."""
    distances = sites.distance_ranks.take(brood.T, 0)
    is_nearest = (distances == distances.min(0)).view(np.uint8)
    nearest = np.zeros((sites.n, len(brood)), bits.dtype)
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

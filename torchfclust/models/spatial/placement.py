"""A greedy search for centres whose choice sets let every site have a region that suits it.

It is no part of a sweep, and runs in NumPy. A set of regions is a set of bits, which makes a
thousand tessellations cheap.
"""

import numpy as np
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.models.spatial.sites import Sites
from torchfclust.models.spatial.voronoi import Centers

_GENERATIONS, _PATIENCE, _BROOD, _MOST_MOVED = 24, 5, 96, 3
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
    brood, rows = np.tile(places, (_BROOD + 1, 1)), np.arange(_BROOD)
    for moved in range(_MOST_MOVED):
        some = rows[rows % _MOST_MOVED >= moved]
        which = rng.choice(len(places), len(some), p=chances)
        rank = (sites.n ** rng.random(len(some))).astype(int)
        brood[some, which] = sites.by_distance[places[which], rank]
    return brood


def _choices(sites: Sites, brood: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """(n, brood) as `Voronoi.choices`, for centres in the order of their ranks."""
    table = sites.distance.numpy()
    least, nearest = table[brood[:, 0]], np.zeros((len(brood), sites.n), bits.dtype)
    for places in brood.T:
        np.minimum(least, table[places], out=least)
    for places, bit in zip(brood.T, bits, strict=True):
        nearest |= (table[places] == least) * bit
    nearest = nearest.T.copy()
    if not sites.order:
        return nearest & (~nearest + 1)
    alone = nearest * (np.bitwise_count(nearest) == 1)
    return nearest | np.bitwise_or.reduce(alone[sites.within_order.numpy()])

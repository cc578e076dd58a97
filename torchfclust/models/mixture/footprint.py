"""What the models' estimates of their memory share. The benchmark "memory" checks them."""

import math

from torchfclust import memory
from torchfclust.data import Data
from torchfclust.data.tiles import has_gap

# The default start has up to 16 clusters, and slots to spare.
_FEWEST_SLOTS, _MOST_STARTING_SLOTS = 8, 20
_FEWEST_TILE_ROWS = 250
# For each value, the copies and masks that are held while empirical-Bayes estimates are made.
_ESTIMATE_BYTES = 96


def starting_slots(n: int) -> int:
    return min(n, max(_FEWEST_SLOTS, math.isqrt(n) + 4), _MOST_STARTING_SLOTS)


def partition_bytes(n: int) -> int:
    """For one chain of a mixture: its labels, its split-merge, and its share of a tile."""
    return 72 * n + 10 * starting_slots(n) * min(n, _FEWEST_TILE_ROWS)


def curves_with_gaps(curves: Data) -> int:
    return int(has_gap(curves.values).count_nonzero())


def require_memory_to_estimate(n: int, m: int) -> None:
    subject = f"estimating priors from {n:,} curves of {m:,} points"
    memory.require_memory(_ESTIMATE_BYTES * n * m, subject, "fit fewer curves or points")

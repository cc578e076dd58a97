"""Local search over partitions: reallocations, merges and splits.

A move's *price* is the change that it makes to `Candidate.cost`, the expected loss, and it *pays*
if that is negative. Prices are exact, and found for all units (see `objective`) or clusters at
once. The cost is a sum over clusters, so the prices of moves on different clusters simply add up.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from torchfclust.posterior.estimate.objective import Candidate
from torchfclust.posterior.label_arrays import dense_if_small, dense_product, spread, tiles

SPLITTING_DRAWS = 4

# On a flat loss the last gains are tiny and endless, so costly problems get fewer rounds.
FEWEST_ROUNDS, MOST_ROUNDS, WORK_PER_LOOP = 2, 12, 40_000_000
# Pricing takes units times clusters, so curves stop leaving for clusters of their own here.
MAX_UNITS_TIMES_CLUSTERS = 10_000_000
MAX_PAIRS_OF_CELLS = 4_000_000


def descend(current: Candidate) -> Candidate:
    """Apply moves until none of them lowers the cost, or the rounds run out."""
    for _ in _rounds(current):
        start = current
        current = _settle(_split_while_it_pays(_merge_while_it_pays(current)), keep_k=False)
        if current is start:
            break
    return current


def descend_with(current: Candidate, k: int) -> Candidate:
    """Reach exactly k clusters, then lower the cost without changing their number."""

    def settled_at(size: int, start: Candidate) -> Candidate:
        return _settle(resize(start, size), keep_k=True)

    current = settled_at(k, current)
    # A split and a merge together can rearrange what no single reallocation can.
    detours = [size for size in (k + 1, k - 1) if 1 <= size <= len(current.clusters)]
    for _ in _rounds(current)[FEWEST_ROUNDS:]:
        trials = (settled_at(k, resize(current, size)) for size in detours)
        better = next((trial for trial in trials if trial.beats(current)), None)
        if better is None:
            break
        current = better
    return current


def resize(current: Candidate, k: int) -> Candidate:
    """Take the cheapest merges or splits that lead to k clusters, whether they pay or not."""
    while current.k > k:
        pairs, _ = _price_merges(current)
        # Later merges should see the effect of earlier ones, so go only part of the way.
        current = _merge(current, pairs[: (current.k - k + 1) // 2])
    while current.k < k:
        missing = k - current.k
        split_price, piece = _price_splits(current)
        _, _, exit_price = _price_reallocations(current)
        cheap = np.argsort(split_price, kind="stable")[:missing]
        cheap = cheap[split_price[cheap] < exit_price.min() - current.objective.tolerance]
        if len(cheap):
            current = _split(current, piece, cheap)
        else:
            units = np.argsort(exit_price, kind="stable")[: (missing + 1) // 2]
            current = current.moved(units, current.k + np.arange(len(units)))
    return current


def reallocate(current: Candidate, keep_k: bool) -> Candidate:
    """Move the units that gain by it to their best clusters; return `current` if none does."""
    target, price, exit_price = _price_reallocations(current)
    # Units that are alone in their clusters would swap places for ever, so only merges move them.
    price[np.isinf(exit_price)] = np.inf
    affordable = max(MAX_UNITS_TIMES_CLUSTERS // len(target) - current.k, 0)
    most_new = 0 if keep_k else min(affordable, current.spare_clusters)
    leaving = np.flatnonzero(exit_price < price)
    leaving = leaving[np.argsort(exit_price[leaving], kind="stable")[:most_new]]
    target[leaving], price[leaving] = current.k + np.arange(len(leaving)), exit_price[leaving]
    units = np.argsort(price, kind="stable")[: np.sum(price < -current.objective.tolerance)]
    # Moves that each pay may not pay together. Keep the better half of them until they do.
    while len(units):
        trial = current.moved(units, target[units])
        if trial.beats(current) and (trial.k == current.k or not keep_k):
            return trial
        units = units[: len(units) // 2]
    return current


def _rounds(current: Candidate) -> range:
    return range(min(max(WORK_PER_LOOP // current.work, FEWEST_ROUNDS), MOST_ROUNDS))


def _settle(current: Candidate, keep_k: bool) -> Candidate:
    for _ in _rounds(current):
        previous, current = current, reallocate(current, keep_k)
        if current is previous:
            break
    return current


def _price_reallocations(current: Candidate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's best other cluster, the price of going there, and the price of going alone.

    All are (unit,). The last is infinite for a unit that is alone already.
    """
    objective, table = current.objective, current.by_block
    weight = np.repeat(objective.block_weight, np.diff(table.indptr))
    target = np.empty_like(current.clusters)
    entry_price, exit_price = np.empty((2, len(target)))

    def overlap(others: np.ndarray, size: int) -> csr_array | np.ndarray:
        values = weight * objective.joining(others, size)
        return dense_if_small(csr_array((values, table.indices, table.indptr), shape=table.shape))

    def note(units: slice, entering: np.ndarray, staying: np.ndarray) -> None:
        at_home = np.arange(len(entering)), current.clusters[units]
        exit_price[units] = staying[at_home]
        entering[at_home] = np.inf
        target[units] = entering.argmin(axis=1)
        entry_price[units] = entering[at_home[0], target[units]]

    width = max(current.k, len(objective.blocks))
    if objective.is_bilinear:
        # One product serves units of every size. A unit meets itself in every draw, of weight 2.
        per_curve = overlap(table.data, 1)
        for units in tiles(len(target), width):
            size = objective.unit_size[units, None]
            met = size * dense_product(objective.members[units], per_curve)
            entering = objective.joining(current.sizes, size) - met
            note(units, entering, met - 2 * objective.joining(size, size))
    else:
        size_changes = np.flatnonzero(np.diff(objective.unit_size, prepend=0, append=0))
        for start, stop in pairwise(size_changes.tolist()):
            size = objective.unit_size[start]
            gained, lost = overlap(table.data, size), overlap((table.data - size).clip(min=0), size)
            for rows in tiles(stop - start, width):
                units = slice(start + rows.start, start + rows.stop)
                members = objective.members[units]
                entering = objective.joining(current.sizes, size) - dense_product(members, gained)
                note(units, entering, dense_product(members, lost))
    left_behind = current.sizes[current.clusters] - objective.unit_size
    exit_price -= objective.joining(left_behind, objective.unit_size)
    return target, entry_price + exit_price, np.where(left_behind > 0, exit_price, np.inf)


def _price_merges(current: Candidate) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of clusters worth considering, (pair, 2), and their (pair,) prices, cheapest first."""
    objective, table, k = current.objective, current.by_block, current.k
    block = np.repeat(np.arange(table.shape[0]), np.diff(table.indptr))
    # Of the clusters that never meet in a block, the smallest are the cheapest to merge.
    smallest = np.argsort(current.sizes, kind="stable")
    neighbours = np.sort([smallest[:-1], smallest[1:]], axis=0)
    overlap = csr_array((np.full(k - 1, np.finfo(float).tiny), tuple(neighbours)), shape=(k, k))
    # Pair each cell with those after it in its block. Stopping early can only overstate a price.
    cells, gap, n_pairs = np.arange(table.nnz), 1, 0
    while len(cells := cells[cells + gap < table.indptr[block[cells] + 1]]):
        if n_pairs > MAX_PAIRS_OF_CELLS:
            break
        gain = objective.joining(table.data[cells], table.data[cells + gap])
        pair = table.indices[cells], table.indices[cells + gap]
        overlap += csr_array((objective.block_weight[block[cells]] * gain, pair), shape=(k, k))
        gap, n_pairs = gap + 1, n_pairs + len(cells)
    met = overlap.tocoo()
    price = objective.joining(current.sizes[met.row], current.sizes[met.col]) - met.data
    cheapest = np.argsort(price, kind="stable")
    return np.column_stack([met.row, met.col])[cheapest], price[cheapest]


def _merge(current: Candidate, pairs: np.ndarray) -> Candidate:
    """Merge (pair, 2) clusters in turn, passing over pairs with a cluster that is taken."""
    destination, taken = np.arange(current.k), set[int]()
    for pair in pairs.tolist():
        if taken.isdisjoint(pair):
            taken.update(pair)
            smaller, larger = sorted(pair, key=lambda cluster: current.sizes[cluster])
            destination[smaller] = larger
    labels = destination[current.clusters]
    units = np.flatnonzero(labels != current.clusters)
    return current.moved(units, labels[units])


def _merge_while_it_pays(current: Candidate) -> Candidate:
    while True:
        pairs, price = _price_merges(current)
        paying = pairs[price < -current.objective.tolerance]
        if len(paying) == 0:
            return current
        current = _merge(current, paying)


def _price_splits(current: Candidate) -> tuple[np.ndarray, np.ndarray]:
    """The cheapest piece to cut from each cluster, among those that a few draws suggest.

    Returns the (k,) prices, infinite where no cut is suggested, and a (unit,) mask of the pieces.
    """
    objective = current.objective
    best, in_piece = np.full(current.k, np.inf), np.zeros(len(current.clusters), dtype=bool)
    current.table.sort_indices()  # makes the look-up below a binary search
    for draw in objective.blocks[spread(len(objective.blocks), SPLITTING_DRAWS)]:
        pieces = objective.candidate(draw.astype(np.int64) * current.k + current.clusters)
        parent = np.empty(pieces.k, dtype=np.int64)
        parent[pieces.clusters] = current.clusters
        cells = pieces.table.tocoo()
        rest = current.table[parent[cells.row], cells.col] - cells.data
        lost = objective.block_weight[cells.col] * objective.joining(cells.data, rest)
        remaining = current.sizes[parent] - pieces.sizes
        price = np.bincount(cells.row, lost) - objective.joining(pieces.sizes, remaining)
        price[remaining == 0] = np.inf

        order = np.lexsort((price, parent))
        cheapest = order[np.searchsorted(parent[order], np.arange(current.k))]
        improved = (price[cheapest] < best)[current.clusters]
        in_piece = np.where(improved, pieces.clusters == cheapest[current.clusters], in_piece)
        best = np.minimum(best, price[cheapest])
    return best, in_piece


def _split_while_it_pays(current: Candidate) -> Candidate:
    for _ in range(MOST_ROUNDS):
        if not current.spare_clusters:
            break
        price, in_piece = _price_splits(current)
        paying = np.argsort(price, kind="stable")[: current.spare_clusters]
        paying = paying[price[paying] < -current.objective.tolerance]
        if len(paying) == 0:
            break
        current = _split(current, in_piece, paying)
    return current


def _split(current: Candidate, in_piece: np.ndarray, clusters: np.ndarray) -> Candidate:
    """Cut the pieces marked by a (unit,) mask from the listed clusters."""
    units = np.flatnonzero(in_piece & np.isin(current.clusters, clusters))
    return current.moved(units, current.k + current.clusters[units])

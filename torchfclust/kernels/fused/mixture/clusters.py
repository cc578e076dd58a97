"""The partition that a thread is working on."""

from typing import NamedTuple, Self

import numpy as np

from torchfclust.kernels.fused.jit import Flags, Floats, Integers, compiled, inlined
from torchfclust.kernels.fused.mixture.lanes import WIDTH

# Clusters use the first n + 1 slots. These scratch slots are counted from the end: an empty one
# whose evidence row holds the total, then the two parts and the union of a split-merge proposal.
EMPTY, FIRST, SECOND, WHOLE = 1, 2, 3, 4


class Clusters(NamedTuple):
    """One thread's scratch. There is a slot for every curve, but only those in use are touched."""

    statistics: Floats  # (slot, feature), with each curve's weight
    sizes: Floats  # (slot,)
    weights: Floats  # (n,) the power of each curve's likelihood
    evidence: Floats  # (slot, e) see `kernels.families.base.ClusterFamily`
    log_weights: Floats  # (slot,) of one label's draw; other moves reuse this and `factors`
    factors: Floats  # (slot,) the partition prior's weights in that draw
    members: Integers  # (slot,) the curves in a proposal, or the slots that a move changed
    goes_first: Flags  # (n,) whether each of `members` is in the proposal's first part
    fitted_at: Floats  # (2,) the size of each part when it was last fitted
    block: Floats  # (4 × 8,) for eight curves: labels, uniforms, choices and their probabilities
    block_by_slot: Floats  # (slot, 3, 8) their scores, factors and cumulative weights

    @classmethod
    def for_curves(cls, n: int, features: int, evidence: int) -> Self:
        slots = n + 2 + WHOLE
        return cls(
            np.zeros((slots, features)),
            np.zeros(slots),
            np.ones(n),
            np.zeros((slots, evidence)),
            np.zeros(slots),
            np.zeros(slots),
            np.zeros(slots, dtype=np.int64),
            np.zeros(n, dtype=np.bool_),
            np.zeros(2),
            np.zeros(4 * WIDTH),
            np.zeros((slots, 3, WIDTH)),
        )


@inlined
def add(target: Floats, to_row: int, source: Floats, from_row: int, weight: float) -> None:
    for column in range(target.shape[1]):
        target[to_row, column] += weight * source[from_row, column]


@inlined
def copy(table: Floats, to_row: int, from_row: int) -> None:
    for column in range(table.shape[1]):
        table[to_row, column] = table[from_row, column]


@inlined
def clear(table: Floats, row: int) -> None:
    for column in range(table.shape[1]):
        table[row, column] = 0


@inlined
def free_slot(sizes: Floats, used: int) -> int:
    """The first empty slot. All from `used` on count as empty, whatever was left in them."""
    slot = 0
    while slot < used and sizes[slot] > 0:
        slot += 1
    return slot


@inlined
def count_occupied(sizes: Floats, used: int) -> int:
    count = 0
    for slot in range(used):
        count += sizes[slot] > 0
    return count


@compiled
def renumber(labels: Integers, new_label: Integers) -> int:
    """Number the clusters 0, 1, ... by first appearance, and count them."""
    for curve in range(len(labels)):
        new_label[labels[curve]] = -1
    count = 0
    for curve in range(len(labels)):
        if new_label[labels[curve]] < 0:
            new_label[labels[curve]] = count
            count += 1
        labels[curve] = new_label[labels[curve]]
    return count


@compiled
def tally(
    clusters: Clusters, labels: Integers, features: Floats, has_gap: Flags, power: float
) -> int:
    """Recompute the clusters' statistics, which clears rounding errors. Returns their number.

    Curves with gaps are not tempered: their missing points would have no proper distribution.
    """
    count = renumber(labels, clusters.members)
    for slot in range(count):
        clear(clusters.statistics, slot)
        clusters.sizes[slot] = 0
    for curve in range(len(labels)):
        clusters.weights[curve] = 1.0 if has_gap[curve] else power
        add(clusters.statistics, labels[curve], features, curve, clusters.weights[curve])
        clusters.sizes[labels[curve]] += 1
    return count

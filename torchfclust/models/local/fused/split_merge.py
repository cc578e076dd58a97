"""Sequentially allocated split-merge (Dahl and Newcomb 2022) for one coefficient.

The atoms are integrated out, and so is whether they are zero. Two anchors in one cluster propose
to split it, and two in different clusters to merge those.
"""

import math

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, Integers, compiled, inlined
from torchfclust.models.local.fused.arrays import Labels, Predictive, Scratch
from torchfclust.models.local.fused.base_measure import Process, log_evidence
from torchfclust.models.local.fused.clusters import first_empty

SPLIT, MERGE = 0, 1


@compiled
def draw_anchors(ranked: Labels) -> tuple[int, int]:
    """Two curves whose distance in rank is log-uniform, so that they suit clusters of any size."""
    n = len(ranked)
    distance = min(int(n ** draws.uniform()), n - 1)
    lower = int(draws.uniform() * (n - distance))
    return int(ranked[lower]), int(ranked[lower + distance])


@compiled
def split_or_merge(
    values: Floats,
    labels: Labels,
    counts: Integers,
    sums: Floats,
    anchors: tuple[int, int],
    process: Process,
    log_gamma: Floats,
    scratch: Scratch,
) -> tuple[int, bool]:
    """One proposal, which keeps `counts` and `sums` up to date: its kind, and if it is accepted."""
    home, other = int(labels[anchors[0]]), int(labels[anchors[1]])
    log_uniform = math.log(1 - draws.uniform())
    if home == other:
        moved, moved_sum, log_chance = _allocate(values, labels, anchors, -math.inf, scratch)
        stayed, stayed_sum = counts[home] - moved, sums[home] - moved_sum
        gain = _log_gain_of_split(stayed, stayed_sum, moved, moved_sum, process, log_gamma)
        if not log_uniform < gain - log_chance:
            return SPLIT, False
        other = first_empty(counts)
        for i in scratch.indices[1, :moved]:
            labels[i] = other
        counts[home], sums[home], counts[other], sums[other] = stayed, stayed_sum, moved, moved_sum
        return SPLIT, True

    gain = _log_gain_of_split(
        counts[home], sums[home], counts[other], sums[other], process, log_gamma
    )
    # The reverse split's probability is at most 1, so most merges are rejected without finding it.
    needed = log_uniform + gain
    if not (needed < 0 and needed < _allocate(values, labels, anchors, needed, scratch)[2]):
        return MERGE, False
    for i in range(len(labels)):
        labels[i] = home if labels[i] == other else labels[i]
    counts[home], sums[home] = counts[home] + counts[other], sums[home] + sums[other]
    counts[other], sums[other] = 0, 0.0
    return MERGE, True


@compiled
def _allocate(
    values: Floats, labels: Labels, anchors: tuple[int, int], log_floor: float, scratch: Scratch
) -> tuple[int, float, float]:
    """Send the members of the anchors' clusters, one at a time, to either anchor.

    For a split they are sent at random. For a merge they go where they are now, which gives the
    probability of the reverse split. It stops once that log probability is below `log_floor`.

    Returns:
        The count and sum of the second anchor's cluster, whose members are listed in
        `scratch.indices[1]`, and the log probability of the allocation.
    """
    first, second = anchors
    home, other = labels[first], labels[second]
    members, moved, size = scratch.indices[0], scratch.indices[1], 0
    for i in scratch.shuffled:
        members[size] = i
        size += ((labels[i] == home) | (labels[i] == other)) & (i != first) & (i != second)

    table, moved[0] = scratch.predictive, second
    first_count, first_sum, second_count, second_sum = 1, values[first], 1, values[second]
    log_chance, chance = 0.0, 1.0
    for i in members[:size]:
        value = values[i]
        log_odds = _log_weight(table, first_count, first_sum, value)
        log_odds -= _log_weight(table, second_count, second_sum, value)
        odds = math.exp(min(max(log_odds, -30.0), 30.0))
        moves = draws.uniform() * (1 + odds) < 1 if home == other else labels[i] == other
        chance *= (1.0 if moves else odds) / (1 + odds)
        moved[second_count] = i
        first_count, first_sum = first_count + (not moves), first_sum + (not moves) * value
        second_count, second_sum = second_count + moves, second_sum + moves * value
        if chance < 1e-10:  # one log for many members, long before the product underflows
            log_chance, chance = log_chance + math.log(chance), 1.0
            if log_chance < log_floor:
                break
    return second_count, second_sum, log_chance + math.log(chance)


@inlined
def _log_weight(table: Predictive, count: int, total: float, value: float) -> float:
    distance = value - table.shrinkage[count] * total
    return table.log_weight[count] - table.half_precision[count] * distance * distance


@compiled
def _log_gain_of_split(
    count: int,
    total: float,
    other_count: int,
    other_total: float,
    process: Process,
    log_gamma: Floats,
) -> float:
    """The log posterior of two clusters over that of their union."""
    union = count + other_count
    prior = log_gamma[count] + log_gamma[other_count] - log_gamma[union]
    apart = log_evidence(process, float(count), total)
    apart += log_evidence(process, float(other_count), other_total)
    together = log_evidence(process, float(union), total + other_total)
    return math.log(process.concentration) + prior + (apart - together)

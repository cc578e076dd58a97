"""A block Gibbs move for a tight group of curves, which would never leave its cluster one by one.

A ball is drawn around a random curve, without looking at the labels. The curves in it that share
the centre's cluster form a group, which may join any cluster that has no other curve in the ball,
or a new one. Wherever it goes, the same ball gives the same group and the same choices, so this is
a Gibbs step. It splits off, absorbs and transfers the small groups that split-merge seldom hits.
"""

import math

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, Integers, compiled
from torchfclust.kernels.fused.mixture.clusters import (
    EMPTY,
    FIRST,
    SECOND,
    WHOLE,
    Clusters,
    add,
    clear,
    copy,
    count_occupied,
    free_slot,
)
from torchfclust.kernels.fused.mixture.families import Family
from torchfclust.kernels.fused.mixture.prior import FusedPrior, log_size_weight, opening_weight
from torchfclust.kernels.fused.mixture.split_merge import draw_anchors, weigh


@compiled
def move_neighborhood(
    family: Family,
    prior: FusedPrior,
    concentration: float,
    clusters: Clusters,
    labels: Integers,
    features: Floats,
    points: Floats,
    used: int,
) -> int:
    """Move one group, keeping the evidence up to date. Returns the number of slots in use."""
    statistics, sizes, evidence = clusters.statistics, clusters.sizes, clusters.evidence
    total, group = len(sizes) - EMPTY, len(sizes) - FIRST
    chosen, trial = len(sizes) - SECOND, len(sizes) - WHOLE
    own, size = _gather(clusters, labels, features, points, used)

    # Take the group out. Its own cluster is the first candidate, with the evidence that it had.
    copy(evidence, chosen, own)
    add(statistics, own, statistics, group, -1.0)
    sizes[own] -= size
    new, log_current = own, family.log_marginal(evidence[total])
    add(evidence, total, evidence, own, -1.0)
    opening = free_slot(sizes, used) if sizes[own] else own
    clear(statistics, opening)
    clear(evidence, opening)
    sizes[opening], used = 0, max(used, opening + 1)
    if sizes[own]:
        weigh(family, clusters, own, True)
        add(evidence, total, evidence, own, 1.0)
    log_opening = math.log(opening_weight(prior, concentration, count_occupied(sizes, used)))

    # Draw by the Gumbel-max trick, so that only the best candidate so far need be kept.
    best = log_current + _noisy_log_prior(prior.discount, log_opening, sizes[own], size)
    for slot in range(used):
        if slot == own or (slot != opening and (sizes[slot] == 0 or clusters.factors[slot])):
            continue
        copy(statistics, trial, slot)
        add(statistics, trial, statistics, group, 1.0)
        weigh(family, clusters, trial, True)
        for column in range(evidence.shape[1]):
            gain = evidence[trial, column] - evidence[slot, column]
            evidence[group, column] = evidence[total, column] + gain
        score = family.log_marginal(evidence[group])
        score += _noisy_log_prior(prior.discount, log_opening, sizes[slot], size)
        if score > best:
            new, best = slot, score
            copy(evidence, chosen, trial)

    add(evidence, total, evidence, new, -1.0)
    add(evidence, total, evidence, chosen, 1.0)
    copy(evidence, new, chosen)
    add(statistics, new, statistics, group, 1.0)
    sizes[new] += size
    for place in range(size):
        labels[clusters.members[place]] = new
    return used


@compiled
def _gather(
    clusters: Clusters, labels: Integers, features: Floats, points: Floats, used: int
) -> tuple[int, int]:
    """List and sum a group, and mark in `factors` the other clusters that reach into its ball.

    Returns its cluster and its size.
    """
    center, rim = draw_anchors(points, 2, 64)
    distances, group, size = clusters.log_weights, len(clusters.sizes) - FIRST, 0
    for curve in range(len(labels)):
        distances[curve] = 0
    for axis in range(len(points)):
        at_center = points[axis, center]
        for curve in range(len(labels)):
            distances[curve] += (points[axis, curve] - at_center) ** 2
    for slot in range(used):
        clusters.factors[slot] = 0
    clear(clusters.statistics, group)
    for curve in range(len(labels)):
        if distances[curve] > distances[rim]:
            continue
        if labels[curve] == labels[center]:
            clusters.members[size], size = curve, size + 1
            add(clusters.statistics, group, features, curve, clusters.weights[curve])
        else:
            clusters.factors[labels[curve]] = 1
    return labels[center], size


@compiled
def _noisy_log_prior(discount: float, log_opening: float, host: float, size: int) -> float:
    """The log prior weight of joining `host` curves (0 for a new cluster), plus Gumbel noise."""
    before = log_size_weight(discount, host) if host else -log_opening
    noise = -math.log(-math.log(1 - draws.uniform()))
    return log_size_weight(discount, host + size) - before + noise

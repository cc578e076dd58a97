"""Sequentially allocated split-merge (Dahl 2003), with the atoms integrated out.

Two anchor curves are chosen without looking at the labels. If they share a cluster, its other
curves join one anchor or the other, in a random order, and that split is proposed. Otherwise their
merge is proposed, and the Hastings ratio has the probability of the split that would undo it.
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
from torchfclust.kernels.fused.numerics import fast_exp, times

SPLIT, MERGE = 1, 2
_GROWTH = 1.25


@compiled
def weigh_clusters(family: Family, clusters: Clusters, used: int) -> None:
    """Write each cluster's evidence, and their sum in the empty slot's row."""
    total = len(clusters.sizes) - EMPTY
    clear(clusters.evidence, total)
    for slot in range(used):
        if clusters.sizes[slot] > 0:
            weigh(family, clusters, slot, False)
            add(clusters.evidence, total, clusters.evidence, slot, 1.0)


@compiled
def split_merge(
    family: Family,
    prior: FusedPrior,
    concentration: float,
    clusters: Clusters,
    labels: Integers,
    features: Floats,
    points: Floats,
    power: float,
    used: int,
    proposals: int,
    forced: int,
    outcomes: Integers,
) -> int:
    """Make the proposals, keeping the evidence up to date. Returns the number of slots in use.

    Args:
        points: (d, n) where the curves lie, to choose anchors by.
        forced: SPLIT or MERGE, to take the first such proposal and no other; or 0.
        outcomes: (2, 2) counts of splits and of merges, accepted and proposed.
    """
    statistics, sizes, evidence = clusters.statistics, clusters.sizes, clusters.evidence
    total, whole = len(sizes) - EMPTY, len(sizes) - WHOLE
    first, second = len(sizes) - FIRST, len(sizes) - SECOND
    count = count_occupied(sizes, used)
    current = family.log_marginal(evidence[total])

    for _ in range(proposals):
        anchors = draw_anchors(points, 1, 32)
        one, other = labels[anchors[0]], labels[anchors[1]]
        is_split = one == other
        outcomes[1 - is_split, 1] += 1
        threshold = math.log(1 - draws.uniform())
        if forced:
            if is_split != (forced == SPLIT):
                continue
            threshold = -math.inf
        log_proposal, size = 0.0, 0

        # Row `whole` of the evidence becomes the proposed partition's total.
        if is_split:
            log_proposal, size = _allocate(
                family, clusters, labels, features, power, anchors, -math.inf
            )
            weigh(family, clusters, first, True)
            weigh(family, clusters, second, True)
            copy(evidence, whole, first)
            add(evidence, whole, evidence, second, 1.0)
            part, rest = sizes[first], sizes[second]
        else:
            copy(statistics, whole, one)
            add(statistics, whole, statistics, other, 1.0)
            weigh(family, clusters, whole, True)
            copy(evidence, first, whole)
            add(evidence, whole, evidence, other, -1.0)
            part, rest = sizes[one], sizes[other]
        add(evidence, whole, evidence, one, -1.0)
        add(evidence, whole, evidence, total, 1.0)
        proposed = family.log_marginal(evidence[whole])
        log_odds_of_split = (
            math.log(opening_weight(prior, concentration, count - 1 + is_split))
            + log_size_weight(prior.discount, part)
            + log_size_weight(prior.discount, rest)
            - log_size_weight(prior.discount, part + rest)
        )

        if is_split:
            if not proposed - current + log_odds_of_split - log_proposal > threshold:
                continue
            one = free_slot(sizes, used)
            used, count = max(used, one + 1), count + 1
            for target, source in ((one, first), (other, second)):
                copy(statistics, target, source)
                copy(evidence, target, source)
                sizes[target] = sizes[source]
        else:
            needed = threshold - (proposed - current - log_odds_of_split)
            if not needed < 0:
                continue
            log_proposal, size = _allocate(
                family, clusters, labels, features, power, anchors, needed
            )
            if not log_proposal > needed:
                continue
            copy(statistics, other, whole)
            copy(evidence, other, first)
            sizes[other], sizes[one], count = part + rest, 0, count - 1
            one = other
        for place in range(size):
            if clusters.goes_first[place]:
                labels[clusters.members[place]] = one
        copy(evidence, total, whole)
        current = proposed
        outcomes[1 - is_split, 0] += 1
        if forced:
            break
    return used


@compiled
def weigh(family: Family, clusters: Clusters, slot: int, is_proposed: bool) -> None:
    family.weigh(slot, clusters.statistics, clusters.evidence, is_proposed)


@compiled
def draw_anchors(points: Floats, fewest: int, most: int) -> tuple[int, int]:
    """A random curve, and the nearest of `fewest` to `most` (log-uniform) random others."""
    n = points.shape[1]
    first, second, least = int(draws.uniform() * n), -1, math.inf
    for _ in range(int(fewest * (most / fewest) ** draws.uniform())):
        candidate = int(draws.uniform() * (n - 1))
        candidate += candidate >= first
        distance = 0.0
        for axis in range(len(points)):
            distance += (points[axis, first] - points[axis, candidate]) ** 2
        if second < 0 or distance < least:
            second, least = candidate, distance
    return first, second


@compiled
def _allocate(
    family: Family,
    clusters: Clusters,
    labels: Integers,
    features: Floats,
    power: float,
    anchors: tuple[int, int],
    needed: float,
) -> tuple[float, int]:
    """Split the anchors' cluster at random or, if they are in two clusters, replay that split.

    Returns the split's log probability, and the number of curves listed in `clusters.members`. It
    stops early with −inf once the log probability is below `needed`, as the merge is then rejected.
    """
    statistics, sizes, members = clusters.statistics, clusters.sizes, clusters.members
    first, second = len(sizes) - FIRST, len(sizes) - SECOND
    one, other = labels[anchors[0]], labels[anchors[1]]
    members[0], members[1], size = anchors[0], anchors[1], 2
    for curve in range(len(labels)):
        members[size] = curve
        is_anchor = (curve == anchors[0]) | (curve == anchors[1])
        size += ((labels[curve] == one) | (labels[curve] == other)) & (not is_anchor)
    for slot in (first, second):
        clear(statistics, slot)
        sizes[slot] = 0

    probability, log_rest = 1.0, 0.0
    for place in range(size):
        is_first = place == 0
        if place >= 2:
            drawn = place + int(draws.uniform() * (size - place))
            members[place], members[drawn] = members[drawn], members[place]
            curve = members[place]
            gap = family.score_part(second, features, curve)
            gap -= family.score_part(first, features, curve)
            # The bound keeps both parts' probabilities above zero.
            odds = fast_exp(min(max(gap, -200.0), 200.0)) * sizes[second] / sizes[first]
            is_first = draws.uniform() * (1 + odds) < 1 if one == other else labels[curve] == one
            share = (1.0 if is_first else odds) / (1 + odds)
            probability, log_rest = times(probability, log_rest, share)
            if place % 8 == 0 and log_rest + math.log(probability) <= needed:
                return -math.inf, size
        curve, slot = members[place], first if is_first else second
        clusters.goes_first[place] = is_first
        add(statistics, slot, features, curve, clusters.weights[curve])
        sizes[slot] += 1
        # A few more curves change a large part little, so it is fitted ever more rarely.
        if sizes[slot] >= _GROWTH * clusters.fitted_at[slot - second] or place < 2:
            family.fit_part(slot, statistics, power)
            clusters.fitted_at[slot - second] = sizes[slot]
    return log_rest + math.log(probability), size

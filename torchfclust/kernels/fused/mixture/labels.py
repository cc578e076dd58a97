"""Draw the labels one curve at a time."""

import math

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, Integers, compiled, inlined
from torchfclust.kernels.fused.mixture import lanes
from torchfclust.kernels.fused.mixture.clusters import (
    Clusters,
    add,
    clear,
    count_occupied,
    free_slot,
)
from torchfclust.kernels.fused.mixture.families import Family
from torchfclust.kernels.fused.mixture.prior import PartitionPrior, opening_weight
from torchfclust.kernels.fused.numerics import fast_log, times


@compiled
def collapsed_gibbs(
    family: Family,
    prior: PartitionPrior,
    concentration: float,
    clusters: Clusters,
    labels: Integers,
    features: Floats,
    power: float,
    used: int,
) -> tuple[int, float]:
    """Neal's (2000) algorithm 3, from the statistics of the first `used` slots.

    A curve is scored against its own cluster in closed form, so only a move changes any sums.
    Returns the slots now in use, and the log probability of the draws.
    """
    statistics, sizes, cumulative = clusters.statistics, clusters.sizes, clusters.log_weights
    count, product, log_rest = count_occupied(sizes, used), 1.0, 0.0
    # The slot after the last in use stays empty, and stands for a new cluster.
    clear(statistics, used)
    sizes[used] = 0
    for slot in range(used + 1):
        if sizes[slot] > 0 or slot == used:
            family.refresh(slot, statistics, power)

    for curve in range(len(labels)):
        if clusters.weights[curve] != power:
            continue  # it has gaps and is not tempered; `draw_gappy_curves` moves it
        own = labels[curve]
        is_alone = sizes[own] == 1
        opening = opening_weight(prior, concentration, count - is_alone)
        _weigh_slots(family, clusters, features, curve, own, used, prior.discount, opening)
        threshold, new = draws.uniform() * cumulative[used], 0
        for slot in range(used):
            new += cumulative[slot] <= threshold
        share = (cumulative[new] - (cumulative[new - 1] if new else 0.0)) / cumulative[used]
        product, log_rest = times(product, log_rest, share)
        if new == own or (new == used and is_alone):
            continue

        count += (new == used) - is_alone
        new = free_slot(sizes, used) if new == used else new
        labels[curve], used = new, max(used, new + 1)
        sizes[own], sizes[new], sizes[used] = sizes[own] - 1, sizes[new] + 1, 0
        for slot, weight in ((own, -power), (new, power), (used, 0.0)):
            is_opened = weight >= 0 and sizes[new] == 1
            if is_opened:
                clear(statistics, slot)
            elif slot == used or sizes[slot] == 0:
                continue
            add(statistics, slot, features, curve, weight)
            if is_opened:
                family.refresh(slot, statistics, power)
            else:
                family.update(slot, statistics, features, curve, weight, power)
    return used, log_rest + math.log(product)


@inlined
def _weigh_slots(
    family: Family,
    clusters: Clusters,
    features: Floats,
    curve: int,
    own: int,
    used: int,
    discount: float,
    opening: float,
) -> None:
    """Leave the cumulative weights of a curve's choices in `log_weights`, eight slots at a time."""
    log_weights, factors, top = clusters.log_weights, clusters.factors, -math.inf
    for first in range(0, used + 1, lanes.WIDTH):
        slots = lanes.numbered(first)
        is_member = lanes.where_less((slots - own) * (slots - own), 0.5, 1.0, 0.0)
        others = lanes.load(clusters.sizes, first) - is_member
        scores = family.score(first, used + 1, features, curve, own, is_member)
        # The opening weight can be too small to be a factor.
        of_new = lanes.where_less(used, slots, -math.inf, scores + fast_log(opening))
        of_old = lanes.where_less(0.0, others, scores, -math.inf)
        scores = lanes.where_less(slots, used, of_old, of_new)
        lanes.store(log_weights, first, scores)
        lanes.store(factors, first, lanes.where_less(slots, used, others - discount, 1.0))
        top = max(top, lanes.largest(scores))
    for first in range(0, used + 1, lanes.WIDTH):
        gaps = lanes.load(log_weights, first) - top
        weights = lanes.load(factors, first) * lanes.exp(lanes.maximum(gaps, draws.NEGLIGIBLE))
        lanes.store(log_weights, first, lanes.where_less(draws.NEGLIGIBLE, gaps, weights, 0.0))
    total = 0.0
    for slot in range(used + 1):
        total += log_weights[slot]
        log_weights[slot] = total


@compiled
def draw_gappy_curves(
    family: Family,
    prior: PartitionPrior,
    concentration: float,
    clusters: Clusters,
    labels: Integers,
    gappy: Integers | None,
    row: int,
    data_set: int,
    used: int,
) -> None:
    """Draw the atoms, label each curve with gaps from what was observed, then draw the rest.

    Its imputed points would pin it to its cluster. A spare atom from the prior stands for the new
    clusters until a curve takes it (Favaro and Teh 2013).
    """
    if gappy is None:  # Numba then compiles none of the rest
        return
    statistics, sizes = clusters.statistics, clusters.sizes
    log_weights, factors = clusters.log_weights, clusters.factors
    count, spare = count_occupied(sizes, used), -1
    for slot in range(used):
        if sizes[slot] > 0:
            family.draw_atom(slot, statistics)

    for index in range(len(gappy)):
        if spare < 0:
            spare = free_slot(sizes, used)
            sizes[spare], used = 0, max(used, spare + 1)
            clear(statistics, spare)
            family.draw_atom(spare, statistics)
        own = labels[gappy[index]]
        sizes[own] -= 1
        if sizes[own] == 0:
            spare, count = own, count - 1
        for slot in range(used):
            factors[slot], log_weights[slot] = sizes[slot] - prior.discount, -math.inf
            if sizes[slot] > 0 or slot == spare:
                log_weights[slot] = family.log_observed(slot, data_set, index)
        factors[spare] = 1.0
        log_weights[spare] += math.log(opening_weight(prior, concentration, count))

        new = draws.categorical(log_weights, factors, used)
        if new == spare:
            spare, count = -1, count + 1
        labels[gappy[index]] = new
        sizes[new] += 1
        family.impute(new, data_set, index, row)

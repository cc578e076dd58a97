"""Draw the labels one curve at a time."""

import math

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, Integers, compiled
from torchfclust.kernels.fused.mixture.clusters import (
    EMPTY,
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
    count: int,
) -> tuple[int, float]:
    """Neal's (2000) algorithm 3, from `count` tallied clusters.

    A curve is scored against its own cluster in closed form, so only a move changes any sums.
    Returns the slots now in use, and the log probability of the draws.
    """
    statistics, sizes = clusters.statistics, clusters.sizes
    log_weights, factors = clusters.log_weights, clusters.factors
    used, empty, product, log_rest = count, len(sizes) - EMPTY, 1.0, 0.0
    for slot in range(used + 1):
        family.refresh(slot if slot < used else empty, statistics, power)

    for curve in range(len(labels)):
        if clusters.weights[curve] != power:
            continue  # it has gaps and is not tempered; `draw_gappy_curves` moves it
        own = labels[curve]
        is_alone = sizes[own] == 1
        sizes[own] -= 1
        for slot in range(used):
            factors[slot], log_weights[slot] = sizes[slot] - prior.discount, -math.inf
            if sizes[slot] > 0:
                log_weights[slot] = family.log_predictive(slot, features, curve, slot == own)
        # This weight can be too small to be a factor.
        factors[used], opening = 1.0, opening_weight(prior, concentration, count - is_alone)
        log_weights[used] = fast_log(opening) + family.log_predictive(empty, features, curve, False)

        new = draws.categorical(log_weights, factors, used + 1)
        share = (log_weights[new] - (log_weights[new - 1] if new else 0.0)) / log_weights[used]
        product, log_rest = times(product, log_rest, share)
        if new == used and is_alone:
            new = own
        elif new == used:
            new = free_slot(sizes, used)
            clear(statistics, new)
            sizes[new], used, count = 0, max(used, new + 1), count + 1
        elif is_alone:
            count -= 1
        labels[curve] = new
        sizes[new] += 1
        for side in range(2 * (new != own)):
            slot, weight = (new, power) if side else (own, -power)
            add(statistics, slot, features, curve, weight)
            if side and sizes[slot] == 1:
                family.refresh(slot, statistics, power)
            elif sizes[slot] > 0:
                family.update(slot, statistics, features, curve, weight, power)
    return used, log_rest + math.log(product)


@compiled
def draw_gappy_curves(
    family: Family,
    prior: PartitionPrior,
    concentration: float,
    clusters: Clusters,
    labels: Integers,
    gappy: Integers,
    row: int,
    data_set: int,
    used: int,
) -> None:
    """Given the atoms, label each curve with gaps from what was observed, then draw the rest.

    Its imputed points would pin it to its cluster. A spare atom from the prior stands for the new
    clusters until a curve takes it (Favaro and Teh 2013).
    """
    statistics, sizes = clusters.statistics, clusters.sizes
    log_weights, factors = clusters.log_weights, clusters.factors
    count, spare = count_occupied(sizes, used), -1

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

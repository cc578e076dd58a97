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
from torchfclust.kernels.fused.mixture.lanes import WIDTH, Lanes
from torchfclust.kernels.fused.mixture.prior import FusedPrior, opening_weight
from torchfclust.kernels.fused.numerics import fast_log, times

# Rows of `Clusters.block`.
_OWN, _UNIFORM, _NEW, _PROBABILITY = (row * WIDTH for row in range(4))


@compiled
def collapsed_gibbs(
    family: Family,
    prior: FusedPrior,
    concentration: float,
    clusters: Clusters,
    labels: Integers,
    features: Floats,
    power: float,
    used: int,
) -> tuple[int, float]:
    """Neal's (2000) algorithm 3, from the statistics of the first `used` slots.

    A curve is scored against its own cluster in closed form, so only a move changes any sums. Most
    curves stay, so a block of them is drawn at once. The draws are kept up to the first curve that
    moves, and the rest are made again from the new sums, with the same uniforms. The result is the
    same as drawing one curve after another.

    Returns the number of slots now in use, and the log probability of the draws.
    """
    statistics, sizes, block, changed = (
        clusters.statistics, clusters.sizes, clusters.block, clusters.members
    )  # fmt: skip
    count, product, log_rest = count_occupied(sizes, used), 1.0, 0.0
    # The slot after the last in use stays empty, and stands for a new cluster.
    clear(statistics, used)
    sizes[used] = 0
    for slot in range(used + 1):
        if sizes[slot] > 0 or slot == used:
            family.refresh(slot, statistics, power)
    log_openings = _log_openings(prior, concentration, count)

    for first in range(0, len(labels), WIDTH):
        past, curve, changes = min(first + WIDTH, len(labels)), first, used + 1
        family.gather(features, first, past)
        for lane in range(past - first):
            block[_OWN + lane], block[_UNIFORM + lane] = labels[first + lane], draws.uniform()
        for slot in range(changes):
            changed[slot] = slot

        while curve < past:
            for change in range(changes):
                _score_slot(family, clusters, changed[change], used, prior.discount)
            _draw_block(clusters, used, log_openings)
            own = new = changes = 0
            while curve < past and own == new:
                # A curve with gaps is not tempered, and then `draw_gappy_curves` alone moves it.
                if clusters.weights[curve] == power:
                    own, new = labels[curve], int(block[_NEW + curve - first])
                    product, log_rest = times(
                        product, log_rest, block[_PROBABILITY + curve - first]
                    )
                    new = own if new == used and sizes[own] == 1 else new
                curve += 1
            if own == new:
                break

            gained = (new == used) - (sizes[own] == 1)
            new = free_slot(sizes, used) if new == used else new
            labels[curve - 1], used = new, max(used, new + 1)
            sizes[own], sizes[new], sizes[used] = sizes[own] - 1, sizes[new] + 1, 0
            changed[0], changed[1], changed[2], changes = own, new, used, 2 + (sizes[new] == 1)
            for change in range(changes):
                slot, weight = changed[change], (-power, power, 0.0)[change]
                is_opened = change > 0 and sizes[new] == 1
                if is_opened:
                    clear(statistics, slot)
                add(statistics, slot, features, curve - 1, weight)
                if is_opened:
                    family.refresh(slot, statistics, power)
                elif sizes[slot] > 0:
                    family.update(slot, statistics, features, curve - 1, weight, power)
            if gained:
                count += gained
                log_openings = _log_openings(prior, concentration, count)
    return used, log_rest + math.log(product)


@compiled
def _log_openings(prior: FusedPrior, concentration: float, count: int) -> tuple[float, float]:
    """The prior's log weight on a new cluster, for a curve that is alone and for any other."""
    alone = opening_weight(prior, concentration, max(count - 1, 1))
    return fast_log(alone), fast_log(opening_weight(prior, concentration, count))


@inlined
def _score_slot(family: Family, clusters: Clusters, slot: int, used: int, discount: float) -> None:
    """Write the block's scores for one slot, and the prior's factors."""
    is_member = _is_member(clusters, slot)
    others, scores = clusters.sizes[slot] - is_member, lanes.filled(-math.inf)
    if clusters.sizes[slot] > 0 or slot == used:
        scores = lanes.where_less(
            0.0, others + (slot == used), family.score(slot, is_member), scores
        )
    lanes.store(clusters.block_by_slot, 3 * slot * WIDTH, scores)
    lanes.store(clusters.block_by_slot, (3 * slot + 1) * WIDTH, others - discount)


@inlined
def _is_member(clusters: Clusters, slot: int) -> Lanes:
    apart = lanes.load(clusters.block, _OWN) - slot
    return lanes.where_less(apart * apart, 0.5, 1.0, 0.0)


@inlined
def _draw_block(clusters: Clusters, used: int, log_openings: tuple[float, float]) -> None:
    """Write each curve's choice, with `used` for a new cluster, and that choice's probability."""
    table, opening = clusters.block_by_slot, lanes.load(clusters.block_by_slot, 3 * used * WIDTH)
    top, own_size = lanes.filled(-math.inf), lanes.filled(0.0)
    for slot in range(used):
        top = lanes.maximum(lanes.load(table, 3 * slot * WIDTH), top)
        own_size = own_size + _is_member(clusters, slot) * clusters.sizes[slot]
    # A new cluster's prior weight can be tiny, so it is added as a log, not applied as a factor.
    opening = opening + lanes.where_less(own_size, 1.5, log_openings[0], log_openings[1])
    top, total = lanes.maximum(opening, top), lanes.filled(0.0)
    for slot in range(used):
        weights = _exp_unless_negligible(lanes.load(table, 3 * slot * WIDTH) - top)
        total = total + weights * lanes.load(table, (3 * slot + 1) * WIDTH)
        lanes.store(table, (3 * slot + 2) * WIDTH, total)
    total = total + _exp_unless_negligible(opening - top)

    threshold = lanes.load(clusters.block, _UNIFORM) * total
    new, below, above = lanes.filled(0.0), lanes.filled(0.0), total
    for slot in range(used):
        cumulative = lanes.load(table, (3 * slot + 2) * WIDTH)
        new = lanes.where_less(threshold, cumulative, new, new + 1.0)
        above = lanes.where_less(threshold, cumulative, lanes.minimum(cumulative, above), above)
        below = lanes.where_less(threshold, cumulative, below, cumulative)
    lanes.store(clusters.block, _NEW, new)
    lanes.store(clusters.block, _PROBABILITY, (above - below) / total)


@inlined
def _exp_unless_negligible(logs: Lanes) -> Lanes:
    exps = lanes.exp(lanes.maximum(logs, draws.NEGLIGIBLE))
    return lanes.where_less(draws.NEGLIGIBLE, logs, exps, 0.0)


@compiled
def draw_gappy_curves(
    family: Family,
    prior: FusedPrior,
    concentration: float,
    clusters: Clusters,
    labels: Integers,
    gappy: Integers | None,
    row: int,
    data_set: int,
    used: int,
) -> None:
    """Draw the atoms, label each curve with gaps from what was observed, then draw the rest.

    Conditioning on the imputed points would keep a curve in the cluster that imputed them. One
    auxiliary atom from the prior stands for a new cluster until it is taken (Favaro and Teh 2013).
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

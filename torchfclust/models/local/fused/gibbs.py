"""Collapsed Gibbs sampling of one coefficient's labels (Neal 2000, algorithm 3).

Whether a cluster is at zero is drawn first, and the atoms in the slab are integrated out. The
clusters at zero are pooled for the scan, since the data cannot tell them apart. Afterwards their
members are seated afresh, by the Chinese restaurant process that is their exact conditional.
"""

import math

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, Integers, compiled, inlined
from torchfclust.models.local.fused.arrays import LANES, Labels, Predictive, Scratch, Urn
from torchfclust.models.local.fused.base_measure import Process, draw_is_slab

# The urn's candidates: the zeros, a new cluster in the slab, and then the clusters in the slab.
_ZERO, _NEW, _FIRST_CLUSTER = 0, 1, 2
_UNSEEN = -1
# While the weights' total lies within this factor of 1, `_exp` is accurate for all that matter.
_WIDEST_TOTAL = 1e8


@compiled
def gibbs_pass(
    values: Floats,
    labels: Labels,
    counts: Integers,
    sums: Floats,
    process: Process,
    scratch: Scratch,
) -> None:
    """Draw every label in turn, after which `counts` and `sums` are out of date."""
    urn, table = scratch.urn, scratch.predictive
    size = _fill_urn(labels, counts, sums, process, urn, scratch.indices[0])
    for k in range(size + LANES):
        _refresh(urn, k, table, process)
    for i in range(len(values)):
        value, k = values[i], int(labels[i])
        urn.counts[k] -= 1
        urn.sums[k] -= value
        _refresh(urn, k, table, process)
        k = _draw_candidate(urn, size, value)
        if k == _NEW:
            k = _FIRST_CLUSTER
            while urn.counts[k]:
                k += 1
            urn.sums[k] = 0.0
            if k == size:
                _refresh(urn, size + LANES, table, process)
                size += 1
        labels[i] = k
        urn.counts[k] += 1
        urn.sums[k] += value
        _refresh(urn, k, table, process)
    _empty_urn(labels, size, process, scratch.indices[0], scratch.indices[1])


@compiled
def _fill_urn(
    labels: Labels, counts: Integers, sums: Floats, process: Process, urn: Urn, places: Integers
) -> int:
    """Renumber the labels as the urn's candidates, and return how many candidates there are.

    In order of appearance the large clusters tend to come first, which shortens each draw.
    """
    for k in range(len(places)):
        urn.counts[k], urn.sums[k], places[k] = 0, 0.0, _UNSEEN
    size = _FIRST_CLUSTER
    for i in range(len(labels)):
        slot = labels[i]
        if places[slot] == _UNSEEN:
            places[slot] = _ZERO
            if draw_is_slab(process, float(counts[slot]), sums[slot]):
                places[slot], urn.sums[size] = size, sums[slot]
                size += 1
            urn.counts[places[slot]] += counts[slot]
        labels[i] = places[slot]
    return size


@compiled
def _empty_urn(
    labels: Labels, size: int, process: Process, slots: Integers, seated: Integers
) -> None:
    """Turn candidates back into labels, from 0 up, and seat the zeros."""
    for k in range(size):
        slots[k] = _UNSEEN
    zero_mass, zeros, used = process.concentration * math.exp(process.log_spike), 0, 0
    for i in range(len(labels)):
        k = labels[i]
        if k == _ZERO:
            # Sitting beside an earlier zero picks a cluster in proportion to its size.
            beside = draws.uniform() * (zeros + zero_mass)
            slot = seated[int(beside)] if beside < zeros else used
            seated[zeros] = slot
            zeros += 1
        else:
            slot = slots[k] = used if slots[k] == _UNSEEN else slots[k]
        labels[i] = slot
        used += slot == used


@inlined
def _refresh(urn: Urn, k: int, table: Predictive, process: Process) -> None:
    """Recompute a candidate's predictive density from its count and sum."""
    count = urn.counts[k]
    if k == _ZERO:
        urn.means[k], urn.half_precisions[k] = 0.0, 0.5 / process.variance
        urn.log_weights[k] = table.log_weight_of_zero[count]
    else:
        urn.means[k] = table.shrinkage[count] * urn.sums[k]
        urn.half_precisions[k] = table.half_precision[count]
        urn.log_weights[k] = table.log_weight[count] if count or k == _NEW else -math.inf


@inlined
def _draw_candidate(urn: Urn, size: int, value: float) -> int:
    total = _weigh(urn, size, value, 0.0)
    if not 1 / _WIDEST_TOTAL < total < _WIDEST_TOTAL:  # an outlier, which is rare
        top = -math.inf
        for k in range(size):
            top = max(top, _log_weight(urn, k, value))
        total = _weigh(urn, size, value, top)
    left, k = draws.uniform() * total, 0
    while k < size - 1 and left >= urn.weights[k]:
        left -= urn.weights[k]
        k += 1
    while k and not urn.weights[k]:  # rounding ran past the last one that is possible
        k -= 1
    return k


@inlined
def _weigh(urn: Urn, size: int, value: float, log_unit: float) -> float:
    total = 0.0
    for k in range((size + LANES - 1) // LANES * LANES):
        weight = _exp(_log_weight(urn, k, value) - log_unit)
        urn.weights[k] = weight
        total += weight
    return total


@inlined
def _log_weight(urn: Urn, k: int, value: float) -> float:
    distance = value - urn.means[k]
    return urn.log_weights[k] - urn.half_precisions[k] * distance * distance


@inlined
def _exp(x: float) -> float:
    """exp(x / 256) by its series, squared eight times: unlike `math.exp`, this vectorises.

    The relative error is below 1e-9 for |x| < 19. Below -56 it gives 0.
    """
    y = x * (1 / 256)
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    for _ in range(8):
        y *= y
    return y if x > -56 else 0.0

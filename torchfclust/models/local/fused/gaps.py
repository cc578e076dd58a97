"""Missing points, and the coefficients that lie on them.

Alternating between the two mixes slowly, as each nearly determines the other. So a coefficient is
drawn with its curve's missing points integrated out, and those are drawn afterwards. It then counts
as a fraction of one observation: the share of its wavelet's energy that lies on observed points.
"""

import math

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, compiled, inlined
from torchfclust.models.local.fused.arrays import Chain, Gaps, Priors, Scratch, Sparse
from torchfclust.models.local.fused.base_measure import draw_atom, log_evidence, process_of
from torchfclust.models.local.fused.clusters import first_empty

# A coefficient with more of its energy on observed points mixes well enough in the Gibbs scan.
_FREE_ABOVE = 0.75


@compiled
def fill_gaps(chain: Chain, gaps: Gaps, stand_ins: Floats, scratch: Scratch) -> None:
    """Update the coefficients from the interpolated missing points to the chain's own draw."""
    changes = scratch.along_curve[0]
    for g in range(len(gaps.curves)):
        for point in range(gaps.starts[g], gaps.starts[g + 1]):
            changes[gaps.positions[point]] = chain.imputed[point] - stand_ins[point]
        _shift_points(gaps, g, changes, scratch)


@compiled
def draw_gaps(chain: Chain, priors: Priors, gaps: Gaps, g: int, scratch: Scratch) -> None:
    """For one curve with gaps, given the atoms. The clusters' sums are then out of date."""
    i, first, past = gaps.curves[g], gaps.starts[g], gaps.starts[g + 1]
    by_position, by_wavelet, parts = gaps.by_position, gaps.by_wavelet, len(chain.heights)
    # The curve less its signal: `residuals` by coefficient, and `errors` at the missing positions.
    errors, residuals = scratch.along_curve[0], scratch.along_curve[1]
    is_missing, observed_share = scratch.along_curve[2], scratch.along_curve[3]
    for c in range(len(residuals)):
        residuals[c] = scratch.coefficients[c, i] - _signal(chain, c, i)
        errors[c], is_missing[c], observed_share[c] = 0.0, 0.0, 1.0
    for position in gaps.positions[first:past]:
        errors[position], is_missing[position] = _dot(by_position, position, residuals), 1.0
        for entry in _entries(by_position, position):
            observed_share[by_position.columns[entry]] -= by_position.values[entry] ** 2

    for c in range(len(residuals)):
        if observed_share[c] > _FREE_ABOVE:
            continue
        count, before = max(observed_share[c], 0.0), _signal(chain, c, i)
        total = count * before + residuals[c] - _dot(by_wavelet, c, errors)
        if c < parts:
            shrinkage = 1 / (count + chain.variance[0] / priors.scaling_variance)
            spread = math.sqrt(shrinkage * chain.variance[0])
            chain.heights[c, i] = shrinkage * total + spread * draws.normal()
        else:
            _draw_label(chain, priors, c - parts, i, count, total, scratch)
        change = _signal(chain, c, i) - before
        if change:
            for entry in _entries(by_wavelet, c):
                position = by_wavelet.columns[entry]
                errors[position] -= is_missing[position] * by_wavelet.values[entry] * change

    changes = errors
    for point in range(first, past):
        position = gaps.positions[point]
        changes[position] = math.sqrt(chain.variance[0]) * draws.normal() - errors[position]
        chain.imputed[point] += changes[position]
    _shift_points(gaps, g, changes, scratch)


@compiled
def _draw_label(
    chain: Chain, priors: Priors, t: int, i: int, count: float, total: float, scratch: Scratch
) -> None:
    """Neal's (2000) algorithm 2, for a fraction `count` of a value, whose sum is `total`."""
    process = process_of(chain, priors, priors.level_of[t], chain.finest_level[0])
    atoms, counts, used = chain.atoms[t], scratch.clusters.counts[t], scratch.clusters.used[t]
    log_weights, factors = scratch.urn.log_weights, scratch.urn.weights
    counts[chain.labels[t, i]] -= 1
    for slot in range(used):
        fit = atoms[slot] * (total - count * atoms[slot] / 2) / process.variance
        log_weights[slot], factors[slot] = fit if counts[slot] else -math.inf, counts[slot]
    log_weights[used] = math.log(process.concentration) + log_evidence(process, count, total)
    factors[used] = 1.0
    slot = draws.categorical(log_weights, factors, used + 1)
    if slot == used:
        slot = first_empty(counts)
        atoms[slot] = draw_atom(process, count, total)
        scratch.clusters.used[t] = max(used, slot + 1)
    chain.labels[t, i] = slot
    counts[slot] += 1


@compiled
def _shift_points(gaps: Gaps, g: int, changes: Floats, scratch: Scratch) -> None:
    """Add to a curve's coefficients the transform of `changes` (m,) at its missing positions."""
    shifts, by_position = scratch.along_curve[1], gaps.by_position
    for c in range(len(shifts)):
        shifts[c] = 0.0
    for position in gaps.positions[gaps.starts[g] : gaps.starts[g + 1]]:
        for entry in _entries(by_position, position):
            shifts[by_position.columns[entry]] += by_position.values[entry] * changes[position]
    for c in range(len(shifts)):
        scratch.coefficients[c, gaps.curves[g]] += shifts[c]


@inlined
def _dot(matrix: Sparse, row: int, vector: Floats) -> float:
    total = 0.0
    for entry in _entries(matrix, row):
        total += matrix.values[entry] * vector[matrix.columns[entry]]
    return total


@inlined
def _entries(matrix: Sparse, row: int) -> range:
    return range(matrix.starts[row], matrix.starts[row + 1])


@inlined
def _signal(chain: Chain, c: int, i: int) -> float:
    t = c - len(chain.heights)
    return chain.heights[c, i] if t < 0 else chain.atoms[t, chain.labels[t, i]]

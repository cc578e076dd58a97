"""Missing points, and the coefficients that lie on them.

Drawn in turn, the two pin each other. So such a coefficient is drawn with its curve's missing
points integrated out, and those are drawn afterwards. The observed points then say as much about it
as a fraction of one value would: the share of its wavelet's energy that lies on them.
"""

import math

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, compiled, inlined
from torchfclust.kernels.fused.local.arrays import Chain, Gaps, Priors, Scratch
from torchfclust.kernels.fused.local.base_measure import draw_atom, log_evidence, process_of
from torchfclust.kernels.fused.local.clusters import first_empty

# A coefficient with more of its energy on observed points moves freely enough in the Gibbs scan.
_FREE_ABOVE = 0.75


@compiled
def fill_gaps(chain: Chain, gaps: Gaps, bridges: Floats, scratch: Scratch) -> None:
    """Turn the coefficients of the bridged curves into those with the chain's missing points."""
    changes = scratch.by_coefficient[0]
    for g in range(len(gaps.curves)):
        first, past = gaps.starts[g], gaps.starts[g + 1]
        for point in range(first, past):
            changes[point - first] = chain.imputed[point] - bridges[point]
        _shift_points(gaps, g, changes, scratch)


@compiled
def draw_gaps(chain: Chain, priors: Priors, gaps: Gaps, g: int, scratch: Scratch) -> None:
    """For one curve with gaps, given the atoms. The clusters' sums are then out of date."""
    i, first, past = gaps.curves[g], gaps.starts[g], gaps.starts[g + 1]
    positions, parts = gaps.positions[first:past], len(chain.heights)
    # The curve less its signal, by coefficient and at the missing points.
    errors, residuals = scratch.by_coefficient[0], scratch.by_coefficient[1]
    observed_share, m = scratch.by_coefficient[2], len(residuals)
    for c in range(m):
        residuals[c], observed_share[c] = scratch.coefficients[c, i] - _signal(chain, c, i), 1.0
    for point in range(len(positions)):
        wavelets, error = gaps.wavelets[positions[point]], 0.0
        for c in range(m):
            error += wavelets[c] * residuals[c]
            observed_share[c] -= wavelets[c] ** 2
        errors[point] = error

    for c in range(m):
        if observed_share[c] > _FREE_ABOVE:
            continue
        count, before = max(observed_share[c], 0.0), _signal(chain, c, i)
        total = count * before + residuals[c]
        for point in range(len(positions)):
            total -= gaps.wavelets[positions[point], c] * errors[point]
        if c < parts:
            shrinkage = 1 / (count + chain.variance[0] / priors.offset_variance)
            spread = math.sqrt(shrinkage * chain.variance[0])
            chain.heights[c, i] = shrinkage * total + spread * draws.normal()
        else:
            _draw_label(chain, priors, c - parts, i, count, total, scratch)
        change = _signal(chain, c, i) - before
        for point in range(len(positions)):
            errors[point] -= gaps.wavelets[positions[point], c] * change

    for point in range(len(positions)):
        errors[point] = math.sqrt(chain.variance[0]) * draws.normal() - errors[point]
        chain.imputed[first + point] += errors[point]
    _shift_points(gaps, g, errors, scratch)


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
    """Move a curve's coefficients as these changes in its missing points do."""
    shifts, first = scratch.by_coefficient[1], gaps.starts[g]
    for c in range(len(shifts)):
        shifts[c] = 0.0
    for point in range(gaps.starts[g + 1] - first):
        wavelets, change = gaps.wavelets[gaps.positions[first + point]], changes[point]
        for c in range(len(shifts)):
            shifts[c] += wavelets[c] * change
    for c in range(len(shifts)):
        scratch.coefficients[c, gaps.curves[g]] += shifts[c]


@inlined
def _signal(chain: Chain, c: int, i: int) -> float:
    t = c - len(chain.heights)
    return chain.heights[c, i] if t < 0 else chain.atoms[t, chain.labels[t, i]]

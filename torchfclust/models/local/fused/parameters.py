"""Everything but the labels and the gaps, each from its full conditional."""

import math

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import compiled
from torchfclust.models.local.fused.arrays import Chain, Clusters, Priors, Scratch
from torchfclust.models.local.fused.base_measure import draw_atom, log_add, log_evidence, process_of

# Keeps the log of a concentration finite under a very vague prior.
_SMALLEST_CONCENTRATION = 1e-300


@compiled
def draw_finest_level(chain: Chain, priors: Priors, scratch: Scratch) -> None:
    """With the atoms integrated out."""
    (counts, sums, used), levels = scratch.clusters, len(priors.log_finest)
    log_weights, ones = scratch.by_level[0], scratch.by_level[1]
    for level in range(levels):
        log_weights[level], ones[level] = priors.log_finest[level], 1.0
    for t in range(len(used)):
        level, evidence = priors.level_of[t], 0.0
        process = process_of(chain, priors, level, level)
        for slot in range(used[t]):
            evidence += log_evidence(process, float(counts[t, slot]), sums[t, slot])
        for finest in range(level, levels):
            log_weights[finest] += evidence
    chain.finest_level[0] = draws.categorical(log_weights, ones, levels)


@compiled
def draw_atoms(chain: Chain, priors: Priors, clusters: Clusters) -> None:
    """Each cluster's value given its members. An empty slot gets 0."""
    counts, sums, used = clusters
    for t in range(len(used)):
        process = process_of(chain, priors, priors.level_of[t], chain.finest_level[0])
        for slot in range(counts.shape[1]):
            chain.atoms[t, slot] = 0.0
        for slot in range(used[t]):
            if counts[t, slot]:
                chain.atoms[t, slot] = draw_atom(process, float(counts[t, slot]), sums[t, slot])


@compiled
def draw_scaling(chain: Chain, priors: Priors, scratch: Scratch) -> None:
    kept = priors.scaling_variance / (priors.scaling_variance + chain.variance[0])
    spread = math.sqrt(kept * chain.variance[0])
    for part in range(len(chain.heights)):
        for i in range(chain.heights.shape[1]):
            chain.heights[part, i] = kept * scratch.coefficients[part, i] + spread * draws.normal()


@compiled
def draw_scales(chain: Chain, priors: Priors, scratch: Scratch) -> None:
    """The noise variance and the slab scale. Their product scales the prior of nonzero atoms."""
    coefficients, (parts, n) = scratch.coefficients, chain.heights.shape
    residual, energy, slabs = 0.0, 0.0, 0
    for part in range(parts):
        for i in range(n):
            residual += (coefficients[part, i] - chain.heights[part, i]) ** 2
    for t in range(len(chain.labels)):
        atoms = chain.atoms[t]
        for i in range(n):
            residual += (coefficients[parts + t, i] - atoms[chain.labels[t, i]]) ** 2
        for slot in range(scratch.clusters.used[t]):
            energy += atoms[slot] ** 2 / priors.decay[priors.level_of[t]]
            slabs += atoms[slot] != 0

    shape, rate = priors.noise
    rate += (residual + energy / chain.slab_scale[0]) / 2
    chain.variance[0] = draws.inverse_gamma(shape + (coefficients.size + slabs) / 2, rate)
    shape, rate = priors.slab_scale
    if shape:
        rate += energy / chain.variance[0] / 2
        chain.slab_scale[0] = draws.inverse_gamma(shape + slabs / 2, rate)


@compiled
def draw_inclusion(chain: Chain, priors: Priors, scratch: Scratch) -> None:
    """Each level's π. Past the finest level all atoms must be zero, so those are not counted."""
    (counts, _, used), shapes = scratch.clusters, scratch.by_level
    for level in range(shapes.shape[1]):
        shapes[0, level], shapes[1, level] = priors.inclusion
    for t in range(len(used)):
        level = priors.level_of[t]
        if level <= chain.finest_level[0]:
            for slot in range(used[t]):
                shapes[int(chain.atoms[t, slot] == 0), level] += counts[t, slot] > 0
    for level in range(shapes.shape[1]):
        log_odds = draws.log_gamma(shapes[0, level]) - draws.log_gamma(shapes[1, level])
        chain.inclusion_log_odds[level] = log_odds


@compiled
def draw_concentration(chain: Chain, priors: Priors, clusters: Clusters) -> None:
    """By a beta variable for each process (Escobar and West 1995). Clusters at zero count too."""
    (shape, rate), (counts, _, used) = priors.concentration, clusters
    for t in range(len(used)):
        for slot in range(used[t]):
            shape += counts[t, slot] > 0
        shape -= 1
        log_odds = draws.log_gamma(chain.concentration[0] + 1)
        log_odds -= draws.log_gamma(counts.shape[1] - 1.0)
        rate += log_add(0.0, -log_odds)
    chain.concentration[0] = max(draws.gamma(shape) / rate, _SMALLEST_CONCENTRATION)

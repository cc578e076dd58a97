"""Every conditional draw but that of the labels."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from scripts.benchmark.peers.polya_urn.state import (
    LOG_ROUNDING_ERROR,
    Clusters,
    Hyperparameters,
    Problem,
    compiled,
    uncounted,
)


@compiled
def draw_parameters(
    problem: Problem, clusters: Clusters, hyper: Hyperparameters, rng: Generator
) -> None:
    # σ² and γ are drawn with β integrated out, so β must come after both.
    variances = prior_variances(problem, hyper)
    for k in range(clusters.used[0]):
        draw_precision(problem, clusters, k, variances, rng)
    draw_included(problem, clusters, hyper, rng)
    variances = prior_variances(problem, hyper)
    for k in range(clusters.used[0]):
        draw_mean(clusters, k, variances, rng)
    draw_level_parameters(problem, clusters, hyper, rng)
    draw_concentration(problem, clusters.used[0], hyper.concentration, rng)


@compiled
def prior_variances(problem: Problem, hyper: Hyperparameters) -> NDArray:
    """V_t = γ_t g_j, in units of σ²."""
    variances = np.empty(len(problem.levels))
    for t, level in enumerate(problem.levels):
        variances[t] = hyper.included[t] * hyper.slab_scales[level]
    return variances


@uncounted
def draw_precision(
    problem: Problem, clusters: Clusters, k: int, variances: NDArray, rng: Generator
) -> None:
    size, m = clusters.sizes[k], len(variances)
    explained = 0.0
    for t in range(m):
        explained += clusters.sums[k, t] ** 2 * variances[t] / (1 + size * variances[t])
    rate = problem.noise_rate + (clusters.energies[k] - explained) / 2
    clusters.precisions[k] = rng.standard_gamma(problem.noise_shape + size * m / 2) / rate


@uncounted
def draw_mean(clusters: Clusters, k: int, variances: NDArray, rng: Generator) -> None:
    sizes, sums, _, means, precisions, _ = clusters
    noise = 1 / precisions[k]
    for t, variance in enumerate(variances):
        means[k, t] = 0
        if variance > 0:
            shrunk = variance / (1 + sizes[k] * variance)
            means[k, t] = shrunk * sums[k, t] + math.sqrt(shrunk * noise) * rng.standard_normal()


@compiled
def draw_included(
    problem: Problem, clusters: Clusters, hyper: Hyperparameters, rng: Generator
) -> None:
    """Given the σ², the γ_t are independent. All logarithms are taken once a level."""
    levels = problem.levels
    level_count = len(hyper.slab_scales)
    level_log_odds = np.empty(level_count)
    for j, inclusion in enumerate(hyper.inclusion):
        level_log_odds[j] = math.log(inclusion / (1 - inclusion))
    gains = np.empty(level_count)
    evidence = np.zeros(len(levels))
    for k in range(clusters.used[0]):
        for j, scale in enumerate(hyper.slab_scales):
            spread = 1 + clusters.sizes[k] * scale
            level_log_odds[j] -= math.log(spread) / 2
            gains[j] = clusters.precisions[k] * scale / spread / 2
        for t in range(len(levels)):
            evidence[t] += gains[levels[t]] * clusters.sums[k, t] ** 2
    for t, level in enumerate(levels):
        log_odds = max(level_log_odds[level] + evidence[t], LOG_ROUNDING_ERROR)
        hyper.included[t] = level == 0 or rng.random() * (1 + math.exp(-log_odds)) < 1


@compiled
def draw_level_parameters(
    problem: Problem, clusters: Clusters, hyper: Hyperparameters, rng: Generator
) -> None:
    """Each level's slab scale g and inclusion probability π."""
    used, level_count = clusters.used[0], len(hyper.slab_scales)
    widths, included, energies = np.zeros(level_count), np.zeros(level_count), np.zeros(level_count)
    for t, level in enumerate(problem.levels):
        widths[level] += 1
        if hyper.included[t]:
            included[level] += 1
            for k in range(used):
                energies[level] += clusters.precisions[k] * clusters.means[k, t] ** 2
    for j in range(level_count):
        shape = problem.slab_shape + used * included[j] / 2
        hyper.slab_scales[j] = (problem.slab_rates[j] + energies[j] / 2) / rng.standard_gamma(shape)
        hyper.inclusion[j] = rng.beta(1 + included[j], 1 + widths[j] - included[j])


@compiled
def draw_concentration(
    problem: Problem, cluster_count: int, concentration: NDArray, rng: Generator
) -> None:
    """Escobar and West's auxiliary-variable update (section 4.3)."""
    n = len(problem.energies)
    rate = problem.concentration_rate - math.log(rng.beta(concentration[0] + 1, float(n)))
    shape = problem.concentration_shape + cluster_count - 1
    if rng.random() * (shape + n * rate) < shape:
        shape += 1
    concentration[0] = rng.standard_gamma(shape) / rate

"""One pass of the curves through the urn."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from scripts.benchmark.peers.polya_urn.parameters import draw_mean, draw_precision, prior_variances
from scripts.benchmark.peers.polya_urn.state import (
    ATOMS_AT_ONCE,
    LOG_ROUNDING_ERROR,
    Clusters,
    Hyperparameters,
    NewCluster,
    Problem,
    compiled,
    inlined,
    uncounted,
)


@compiled
def draw_labels(
    problem: Problem, labels: NDArray, clusters: Clusters, hyper: Hyperparameters, rng: Generator
) -> None:
    variances = prior_variances(problem, hyper)
    slots = len(clusters.sizes)
    scratch = np.empty(slots, dtype=np.float32), np.empty(slots), np.empty(slots)
    new_cluster = NewCluster(
        variances,
        (1 / (1 + variances)).astype(np.float32),
        math.log(hyper.concentration[0]) + log_marginal_constant(problem, variances),
    )
    pass_through_urn(problem, labels, clusters, new_cluster, scratch, rng)


@uncounted
def pass_through_urn(
    problem: Problem,
    labels: NDArray,
    clusters: Clusters,
    new_cluster: NewCluster,
    scratch: tuple[NDArray, NDArray, NDArray],
    rng: Generator,
) -> None:
    """Redraw each curve's label in turn (equation 9), and add it to that cluster's sums."""
    data, curve_energies = problem.coefficients, problem.energies
    sizes, sums, energies, means, precisions, _ = clusters
    variances, marginal_precisions, log_new_constant = new_cluster
    distances, weights, log_normalizers = scratch
    n, m = data.shape
    used = clusters.used[0]
    posterior_shape = problem.noise_shape + m / 2
    for k in range(used):
        log_normalizers[k] = m / 2 * math.log(precisions[k])
        energies[k] = 0
        for t in range(m):
            sums[k, t] = 0

    for i in range(n):
        sizes[labels[i]] -= 1
        for k in range(0, used, ATOMS_AT_ONCE):
            measure_four_distances(data, i, means, k, distances)
        for k in range(used):
            weights[k] = log_normalizers[k] - precisions[k] * distances[k] / 2
        posterior_rate = problem.noise_rate + weighted_energy(data, i, marginal_precisions) / 2
        log_new = log_new_constant - posterior_shape * math.log(posterior_rate)

        k = choose_slot(weights, sizes, used, log_new, rng.random())
        labels[i] = k
        is_new = sizes[k] == 0
        sizes[k] += 1
        energies[k] += curve_energies[i]
        for t in range(m):
            sums[k, t] += data[i, t]
        if is_new:
            used = max(used, k + 1)
            draw_precision(problem, clusters, k, variances, rng)
            draw_mean(clusters, k, variances, rng)
            log_normalizers[k] = m / 2 * math.log(precisions[k])
    clusters.used[0] = used


@inlined
def measure_four_distances(data: NDArray, i: int, means: NDArray, k: int, out: NDArray) -> None:
    """Four atoms share each load of the curve, and their sums run side by side."""
    first = second = third = fourth = np.float32(0)
    for t in range(data.shape[1]):
        value = data[i, t]
        first += np.square(value - means[k, t])
        second += np.square(value - means[k + 1, t])
        third += np.square(value - means[k + 2, t])
        fourth += np.square(value - means[k + 3, t])
    out[k], out[k + 1], out[k + 2], out[k + 3] = first, second, third, fourth


@inlined
def weighted_energy(data: NDArray, i: int, weights: NDArray) -> float:
    total = np.float32(0)
    for t in range(data.shape[1]):
        total += weights[t] * data[i, t] * data[i, t]
    return total


@inlined
def choose_slot(weights: NDArray, sizes: NDArray, used: int, log_new: float, uniform: float) -> int:
    """An occupied slot, or an empty one for a new cluster. Overwrites the log likelihoods."""
    largest = log_new
    for k in range(used):
        if sizes[k] > 0:
            largest = max(largest, weights[k])
    total = 0.0
    for k in range(used):
        if sizes[k] > 0 and weights[k] - largest > LOG_ROUNDING_ERROR:
            total += sizes[k] * math.exp(weights[k] - largest)
        weights[k] = total
    if log_new - largest > LOG_ROUNDING_ERROR:
        total += math.exp(log_new - largest)
    slot = 0
    while slot < used and weights[slot] <= uniform * total:
        slot += 1
    if slot == used:
        slot = 0
        while sizes[slot] > 0:
            slot += 1
    return slot


@compiled
def sum_clusters(problem: Problem, labels: NDArray, clusters: Clusters) -> None:
    for i, k in enumerate(labels):
        clusters.energies[k] += problem.energies[i]
        for t in range(len(problem.levels)):
            clusters.sums[k, t] += problem.coefficients[i, t]


@compiled
def close_gaps(labels: NDArray, clusters: Clusters) -> None:
    """Move the occupied slots to the front. Atoms stay behind: they are about to be redrawn."""
    sizes, sums, energies, _, _, used = clusters
    new_label = np.empty(used[0], dtype=np.int64)
    occupied = 0
    for k in range(used[0]):
        new_label[k] = occupied
        if sizes[k] == 0:
            continue
        if occupied < k:
            sizes[occupied], sizes[k] = sizes[k], 0
            energies[occupied], energies[k] = energies[k], 0
            for t in range(sums.shape[1]):
                sums[occupied, t], sums[k, t] = sums[k, t], 0
        occupied += 1
    if occupied < used[0]:
        used[0] = occupied
        for i in range(len(labels)):
            labels[i] = new_label[labels[i]]


@compiled
def log_marginal_constant(problem: Problem, variances: NDArray) -> float:
    """The part of one curve's log marginal that all curves share, less the common log 2π."""
    shape, rate = problem.noise_shape, problem.noise_rate
    total = shape * math.log(rate) + math.lgamma(shape + len(variances) / 2) - math.lgamma(shape)
    for variance in variances:
        if variance > 0:
            total -= math.log(1 + variance) / 2
    return total

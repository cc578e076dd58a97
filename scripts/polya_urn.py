"""The speed baseline: Ray and Mallick's (2006) sequential Pólya urn, compiled with Numba.

This is their model 1, for wavelet coefficients d_i and a coefficient t at level j:

    d_i ~ N(β_k, σ_k² I)      β_kt ~ N(0, σ_k² γ_t g_j)      σ_k² ~ InverseGamma
    γ_t ~ Bernoulli(π_j)      π_j ~ Beta(1, 1)               g_j ~ InverseGamma

with a Dirichlet process of concentration α ~ Gamma on the clusters, and γ = 1 at level 0.

Distances are float32 sums of squared differences, which do not cancel. Cluster sums and weights
are float64.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

compiled = njit(nogil=True, fastmath=True, error_model="numpy")
# Numba's atomic reference counts are dear in an inner loop. Without them, nothing may allocate.
uncounted = njit(_nrt=False, fastmath=True, error_model="numpy")
inlined = njit(inline="always", fastmath=True, error_model="numpy")

# A weight this far below the largest is lost when they are added, so its exp can be skipped.
LOG_ROUNDING_ERROR = -40.0
ATOMS_AT_ONCE = 4
CACHE_LINE_BYTES = 64


class Problem(NamedTuple):
    """What all chains share: the data, and the priors' shapes and rates."""

    coefficients: NDArray[np.float32]  # (n, m)
    energies: NDArray[np.float64]  # (n,) sums of squares
    levels: NDArray[np.int64]  # (m,)
    noise_shape: float
    noise_rate: float
    slab_shape: float
    slab_rates: NDArray[np.float64]  # (levels,)
    concentration_shape: float
    concentration_rate: float


class Clusters(NamedTuple):
    """A slot for every curve, so there is no cap. Slots never used take no physical memory."""

    sizes: NDArray[np.int64]  # (slots,)
    sums: NDArray[np.float64]  # (slots, m)
    energies: NDArray[np.float64]  # (slots,)
    means: NDArray[np.float32]  # (slots, m) β
    precisions: NDArray[np.float64]  # (slots,) 1/σ²
    used: NDArray[np.int64]  # (1,) every slot from here on is empty


class Hyperparameters(NamedTuple):
    included: NDArray[np.bool_]  # (m,) γ
    slab_scales: NDArray[np.float64]  # (levels,) g
    inclusion: NDArray[np.float64]  # (levels,) π, unused at level 0
    concentration: NDArray[np.float64]  # (1,) α


class NewCluster(NamedTuple):
    """What it takes to weigh and to open a new cluster, fixed for one pass of the urn."""

    variances: NDArray[np.float64]  # (m,) V
    marginal_precisions: NDArray[np.float32]  # (m,) 1/(1 + V)
    log_constant: float


class Chain(NamedTuple):
    labels: NDArray[np.int64]  # (n,)
    clusters: Clusters
    hyper: Hyperparameters
    rng: Generator


class PolyaUrn:
    """Independent chains, each run on one core. The first construction compiles the sampler.

    Args:
        coefficients: (n, m) wavelet coefficients.
        levels: (m,) each coefficient's level; 0 is the scaling coefficient.
        labels: (chains, n) the partition that each chain starts from.
        noise_prior: (shape, rate) of σ².
        slab_prior: (shape, rate) of g. The rate is one number, or one for each level.
        concentration_prior: (shape, rate) of α.
        seed: fixes the draws, whatever the number of threads.
        threads: how many chains run at once. The default is one for each core.
    """

    def __init__(
        self,
        coefficients: ArrayLike,
        levels: ArrayLike,
        labels: ArrayLike,
        *,
        noise_prior: tuple[float, float],
        slab_prior: tuple[float, ArrayLike],
        concentration_prior: tuple[float, float],
        seed: int = 0,
        threads: int | None = None,
    ) -> None:
        data = aligned_zeros(np.shape(coefficients))
        data[:] = coefficients
        levels, starts = np.array(levels, dtype=np.int64), np.asarray(labels)
        # Compiled code checks no bounds, and fastmath assumes finite numbers.
        if data.ndim != 2 or levels.shape != data.shape[1:] or starts.shape[1:] != data.shape[:1]:
            raise ValueError("expected coefficients (n, m), levels (m,) and labels (chains, n)")
        if not np.isfinite(data).all() or levels.min() < 0:
            raise ValueError("coefficients must be finite, and levels at least 0")
        self._problem = Problem(
            data,
            np.einsum("it,it->i", data, data, dtype=np.float64),
            levels,
            *map(float, noise_prior),
            float(slab_prior[0]),
            np.full(levels.max() + 1, slab_prior[1], dtype=np.float64),
            *map(float, concentration_prior),
        )
        rngs = np.random.default_rng(seed).spawn(len(starts))
        self.chains = [start_chain(self._problem, *pair) for pair in zip(starts, rngs, strict=True)]
        self._pool = ThreadPoolExecutor(threads or os.cpu_count())
        self.advance(0)

    @property
    def labels(self) -> NDArray[np.int64]:
        """(chains, n), numbered from 0 without gaps."""
        return np.stack([chain.labels for chain in self.chains])

    def advance(self, sweeps: int) -> None:
        """Run every chain further. When timing small data, hide the call's cost in many sweeps."""
        jobs = [self._pool.submit(run, self._problem, *chain, sweeps) for chain in self.chains]
        for job in jobs:
            job.result()


def aligned_zeros(shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Zeros that start on a cache line, so that vector loads do not straddle two."""
    size = 4 * math.prod(shape)
    memory = np.zeros(size + CACHE_LINE_BYTES, dtype=np.uint8)
    start = -memory.ctypes.data % CACHE_LINE_BYTES
    return memory[start : start + size].view(np.float32).reshape(shape)


def start_chain(problem: Problem, start: NDArray, rng: Generator) -> Chain:
    """A chain at the given partition, with everything else drawn to suit it."""
    n, m = problem.coefficients.shape
    names, labels = np.unique(start, return_inverse=True)
    slots = n + ATOMS_AT_ONCE
    clusters = Clusters(
        sizes=np.bincount(labels, minlength=slots),
        sums=np.zeros((slots, m)),
        energies=np.zeros(slots),
        means=aligned_zeros((slots, m)),
        precisions=np.zeros(slots),
        used=np.array([len(names)]),
    )
    hyper = Hyperparameters(
        included=np.ones(m, dtype=np.bool_),
        slab_scales=problem.slab_rates / problem.slab_shape,
        inclusion=np.full(len(problem.slab_rates), 0.5),
        concentration=np.array([problem.concentration_shape / problem.concentration_rate]),
    )
    sum_clusters(problem, labels, clusters)
    draw_parameters(problem, clusters, hyper, rng)
    return Chain(labels, clusters, hyper, rng)


@compiled
def run(
    problem: Problem,
    labels: NDArray,
    clusters: Clusters,
    hyper: Hyperparameters,
    rng: Generator,
    sweeps: int,
) -> None:
    for _ in range(sweeps):
        draw_labels(problem, labels, clusters, hyper, rng)
        close_gaps(labels, clusters)
        draw_parameters(problem, clusters, hyper, rng)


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
def prior_variances(problem: Problem, hyper: Hyperparameters) -> NDArray:
    """V_t = γ_t g_j, in units of σ²."""
    variances = np.empty(len(problem.levels))
    for t, level in enumerate(problem.levels):
        variances[t] = hyper.included[t] * hyper.slab_scales[level]
    return variances


@compiled
def log_marginal_constant(problem: Problem, variances: NDArray) -> float:
    """The part of one curve's log marginal that all curves share, less the common log 2π."""
    shape, rate = problem.noise_shape, problem.noise_rate
    total = shape * math.log(rate) + math.lgamma(shape + len(variances) / 2) - math.lgamma(shape)
    for variance in variances:
        if variance > 0:
            total -= math.log(1 + variance) / 2
    return total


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

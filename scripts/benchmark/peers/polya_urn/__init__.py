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

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from scripts.benchmark.peers.polya_urn.labels import close_gaps, draw_labels, sum_clusters
from scripts.benchmark.peers.polya_urn.parameters import draw_parameters
from scripts.benchmark.peers.polya_urn.state import (
    ATOMS_AT_ONCE,
    Chain,
    Clusters,
    Hyperparameters,
    Problem,
    compiled,
)

CACHE_LINE_BYTES = 64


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

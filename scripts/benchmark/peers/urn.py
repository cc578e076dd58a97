"""The Numba urn, with its traces kept in compiled code."""

import math

import numba
import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from scripts.benchmark.peers import polya_urn
from scripts.benchmark.peers.polya_urn.state import Clusters, Hyperparameters, compiled
from scripts.benchmark.planted.entrant import Entrant, Problem, Task, seconds_of

_TRACED = ("n_clusters", "largest", "concentration", "noise", "n_included")


class _TracedUrn(polya_urn.PolyaUrn):
    def advance(self, sweeps: int) -> NDArray:
        """(quantity, chain, sweep)"""
        each = self._pool.map(lambda chain: _run(self._problem, *chain, sweeps), self.chains)
        return np.stack(list(each), 1)


class Urn(Entrant):
    def __init__(self, task: Task) -> None:
        curves, starts = task.data()
        problem = Problem.of(curves)
        self.chains, self._scale = len(starts), problem.scale
        self._urn = _TracedUrn(
            problem.coefficients.numpy(),
            problem.levels.numpy(),
            starts.numpy(),
            noise_prior=problem.noise_prior,
            slab_prior=problem.slab_prior,
            concentration_prior=problem.concentration_prior,
            threads=task.threads,
        )
        self._drawn: list[NDArray] = []
        self._urn.advance(task.case.warmup if task.case.overlaps else 0)  # this also compiles

    def seconds_for(self, sweeps: int) -> float:
        return seconds_of(lambda: self._drawn.append(self._urn.advance(sweeps)))

    def labels(self) -> Tensor:
        return torch.from_numpy(self._urn.labels)

    def traces(self) -> dict[str, Tensor]:
        traces = dict(zip(_TRACED, torch.from_numpy(np.concatenate(self._drawn, 2)), strict=True))
        return traces | {"noise": traces["noise"] * self._scale}


@compiled
def _run(
    problem: polya_urn.Problem,
    labels: NDArray,
    clusters: Clusters,
    hyper: Hyperparameters,
    rng: Generator,
    sweeps: int,
) -> NDArray:
    traces = np.empty((len(_TRACED), sweeps))
    for sweep in range(sweeps):
        polya_urn.run(problem, labels, clusters, hyper, rng, 1)
        largest, variance, included = 0, 0.0, 0
        for k in range(clusters.used[0]):
            largest = max(largest, clusters.sizes[k])
            variance += clusters.sizes[k] / clusters.precisions[k]
        for is_included in hyper.included:
            included += is_included
        traces[0, sweep] = clusters.used[0]
        traces[1, sweep] = largest
        traces[2, sweep] = hyper.concentration[0]
        traces[3, sweep] = math.sqrt(variance / len(labels))
        traces[4, sweep] = included
    return traces


# Compiling takes half a minute, so it is kept in a folder of the urn's own.
if numba.config.CACHE_DIR and not numba.config.DISABLE_JIT:
    for function in (_run, polya_urn.sum_clusters, polya_urn.draw_parameters):
        function.enable_caching()

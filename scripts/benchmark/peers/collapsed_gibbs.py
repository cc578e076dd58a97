"""One chain of dpgmm. It samples another model, so it is a peer for speed alone."""

import os
import time

import numpy as np
import torch
from loguru import logger
from torch import Tensor

from scripts.benchmark.planted.entrant import Entrant, Memory, Problem, Task

# dpgmm imports wandb, which reads these as it loads.
os.environ.update(WANDB_MODE="disabled", WANDB_ERROR_REPORTING="false")

from dpgmm.samplers import DiagCovarianceCollapsedGibbsSampler

logger.disable("dpgmm")

# A sweep visits the curves one at a time, so its cost is in proportion to their number.
_MOST_CURVES = 250


class _Continued(DiagCovarianceCollapsedGibbsSampler):
    """Goes on from `labels`, logs nothing, and notes when its set-up ends."""

    labels: np.ndarray
    began: float
    noise_variance: float

    def init_var(self, data: Tensor, components_num: int) -> Tensor:
        """Under its own, far smaller guess, every curve ends up alone and its sweeps slow down."""
        return torch.full_like(data[0], self.noise_variance)

    def _init_wandb(self) -> None:
        """The original looks for the user's key, and opens a run if there is one."""

    def get_initial_assignment(self, data: np.ndarray) -> tuple[list[set[int]], list[int]]:
        members = [set(np.flatnonzero(self.labels == k).tolist()) for k in np.unique(self.labels)]
        return members, self.get_examples_assignment(members)

    def data_log_likelihood(self, *_: object) -> float:
        """Called once, for the log, just before the first sweep."""
        self.began = time.perf_counter()
        return 0.0


class Dpgmm(Entrant):
    chains = 1

    def __init__(self, task: Task) -> None:
        curves, starts = task.data()
        problem = Problem.of(curves)
        self._data = problem.coefficients[:_MOST_CURVES].clone()
        self._share = len(self._data) / len(curves)
        self.remark = "diagonal covariances, one curve at a time"
        if self._share < 1:
            self.remark += f"; timed on {len(self._data):,} of the curves and scaled up"
        self._sampler = _Continued(
            "init_data_stats", task.case.truncation, skip_epochs_ll_calc=2**62, verbose=False
        )
        self._sampler.noise_variance = problem.noise_prior[1] / problem.noise_prior[0]
        self._sampler.labels = starts[task.copy, :_MOST_CURVES].numpy()

    def seconds_for(self, sweeps: int) -> float:
        sampler = self._sampler
        result = sampler.fit(sweeps, self._data)
        seconds = time.perf_counter() - sampler.began
        sampler.labels = np.array(sampler.get_examples_assignment(result["cluster_assignment"]))
        sampler.alpha = result["alpha"]
        return seconds / self._share

    def labels(self) -> Tensor | None:
        return torch.from_numpy(self._sampler.labels)[None] if self._share == 1 else None

    def memory(self) -> Memory:
        return super().memory() if self._share == 1 else Memory(None)

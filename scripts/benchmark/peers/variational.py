"""scikit-learn's variational Dirichlet-process mixture, with a variance for each cluster."""

import warnings

import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture
from torch import Tensor

from scripts.benchmark.planted.entrant import Entrant, Problem, Task, seconds_of

_MOST_ITERATIONS = 100


class Variational(Entrant):
    """It has no chains and takes no start: its one "sweep" is a whole fit, from k-means."""

    chains = 1

    def __init__(self, task: Task) -> None:
        self._data = Problem.of(task.data()[0]).coefficients.numpy()
        self._mixture = BayesianGaussianMixture(
            n_components=task.case.truncation,
            covariance_type="spherical",
            max_iter=_MOST_ITERATIONS,
            random_state=0,
        )

    def seconds_for(self, sweeps: int) -> float:
        mixture = self._mixture
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            seconds = seconds_of(lambda: mixture.fit(self._data))
        ending = "converged in" if mixture.converged_ else "not converged after"
        self.remark = f"{mixture.n_components} components, {ending} {mixture.n_iter_} iterations"
        return seconds

    def labels(self) -> Tensor:
        return torch.from_numpy(self._mixture.predict(self._data))[None]

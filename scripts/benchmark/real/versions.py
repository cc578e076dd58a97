"""This checkout or an earlier one, fitting real data sets in a process of its own."""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

OURS = Path(__file__).parents[3]


class Fit(NamedTuple):
    """
    Attributes:
        effective, rhat: the worst among the quantities that the diagnostics judge.
        clusters: their mean number.
        similarity: (n, n) the probability that two curves share a cluster.
        labels: (n,) the point estimate.
        last_labels: (chain, n)
    """

    model: str
    seconds: float
    converged: bool
    effective: float
    rhat: float
    clusters: float
    scans: int
    ladder: tuple[float, ...]
    similarity: NDArray
    labels: NDArray
    last_labels: NDArray

    @property
    def effective_rate(self) -> float:
        return self.effective / self.seconds


class Study(NamedTuple):
    """What a section on real data is given. `sets` are files, by name."""

    sets: dict[str, Path]
    release: Path | None
    device: str
    threads: int
    is_quick: bool


class Version:
    def __init__(self, checkout: Path, threads: int) -> None:
        self._checkout = checkout
        self._process = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("fitter.py"), checkout],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OMP_NUM_THREADS": str(threads)},
        )

    def fit(self, path: Path, model: str | None = None, **settings: Any) -> Fit:
        self.begin(path, model, **settings)
        return self.result()

    def begin(self, path: Path, model: str | None = None, **settings: Any) -> None:
        """`model` is the name of a class, which is taken with its defaults."""
        pickle.dump((str(path), model, settings), self._process.stdin)
        self._process.stdin.flush()

    def result(self) -> Fit:
        try:
            return Fit(**pickle.load(self._process.stdout))
        except EOFError:
            raise ChildProcessError(f"the fit by {self._checkout} failed; see above") from None

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError):
            self._process.communicate()

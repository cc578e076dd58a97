"""What a contender is given, and what it must answer."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark.planted.cases import Case
from scripts.benchmark.processes import peak_gigabytes
from torchfclust import random
from torchfclust.data.standardize import Units
from torchfclust.data.tiles import row_tiles
from torchfclust.runner.warmup.starts import start_labels

# What every sampler of the model can trace, whatever numbers it gives the clusters.
QUANTITIES = {
    "n_clusters": "Number of clusters",
    "largest": "Size of the largest",
    "concentration": "Concentration α",
    "noise": "Noise σ",
    "n_included": "Included coefficients",
}


class Task(NamedTuple):
    """
    Attributes:
        start: "planted", or a kind of start that `fit` takes.
        threads: the cores that every contender may fill.
        is_quick: whether the run is only to show that everything works.
        copy: which of the processes this is, for a contender that runs one a core.
    """

    case: Case
    start: str
    device: str
    threads: int
    is_quick: bool = False
    copy: int = 0

    @property
    def copies(self) -> int:
        """One for each core, or as near as divides the chains."""
        return max(count for count in range(1, self.threads + 1) if self.case.chains % count == 0)

    def data(self) -> tuple[tfc.Curves, Tensor]:
        """The curves, and the labels (chain, n) that every contender starts from."""
        curves, classes = self.case.data()
        start = classes if self.start == "planted" else self.start
        return curves, start_labels(start, curves, self.case.chains, random.seeded(0))


class Problem(NamedTuple):
    """The coefficients (n, m) and the priors, as (shape, rate), that `WaveletMixture()` takes."""

    coefficients: Tensor
    levels: Tensor
    scale: float
    noise_prior: tuple[float, float]
    slab_prior: tuple[float, list[float]]
    concentration_prior: tuple[float, float]

    @classmethod
    def of(cls, curves: tfc.Curves) -> "Problem":
        model = tfc.WaveletMixture().resolve(curves)
        priors, basis = model.calibrate(curves), model.basis(curves)
        units = Units(priors["center"], priors["scale"])
        tiles = [basis.analyze(units.standardize(t)).float() for t in row_tiles(curves.values)]
        return cls(
            torch.cat(tiles),
            basis.levels,
            float(units.scale),
            (float(priors["noise_shape"]), float(priors["noise_rate"])),
            (float(priors["slab_shape"][0]), priors["slab_rate"].tolist()),
            (model.concentration.shape, model.concentration.rate),
        )


class Memory(NamedTuple):
    """Peaks in gigabytes, or None where there is none to give."""

    host: float | None
    gpu: float | None = None


class Entrant(ABC):
    """A contender at work on a task. Its constructor does all that is not to be timed.

    Attributes:
        scans: the passes over the curves in one of its sweeps.
        seconds_to_start: what its constructor did that counts in a search all the same.
    """

    chains: int
    scans = 1
    seconds_to_start = 0.0
    remark = ""

    @abstractmethod
    def seconds_for(self, sweeps: int) -> float:
        """Take every chain so many sweeps further."""

    def labels(self) -> Tensor | None:
        """(chain, n) on the CPU, or None if it does not cluster."""
        return None

    def traces(self) -> dict[str, Tensor]:
        """The `QUANTITIES` (chain, draw) of the timed sweeps, if it samples our model."""
        return {}

    def memory(self) -> Memory:
        return Memory(peak_gigabytes())

    def close(self) -> None:  # noqa: B027
        """Stop whatever it has started."""


def seconds_of(action: Callable[[], object], device: torch.device | str = "cpu") -> float:
    """On the wall clock, from and to a moment when the device has no work queued."""

    def now() -> float:
        if torch.device(device).type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    began = now()
    action()
    return now() - began


def cluster_sizes(labels: Tensor) -> Tensor:
    """(..., slot) of labels (..., n)."""
    sizes = labels.new_zeros(*labels.shape[:-1], int(labels.max()) + 1)
    return sizes.scatter_add_(-1, labels, labels.new_ones(()).expand_as(labels))

"""Our sampler, driven as `fit` drives it."""

from typing import Any, Self

import torch
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark.planted.entrant import Entrant, Memory, Task, cluster_sizes, seconds_of
from torchfclust.data import Data
from torchfclust.interface import Model
from torchfclust.kernels.devices import on_one_thread
from torchfclust.runner import intake, planning
from torchfclust.runner.chains import SWEEPS_PER_STEP
from torchfclust.runner.history import Thinned
from torchfclust.runner.settings import RunSettings

# Enough to compile both kinds of sweep: with split-merge moves, and without.
_SWEEPS_OF_EVERY_KIND = 2
_CURVES_TO_LOAD_WITH = 50


class Ours(Entrant):
    """
    Args:
        is_traced: whether `traces` will be asked for.
        settings: `RunSettings`.
    """

    def __init__(
        self, curves: Data, model: Model, device: str, *, is_traced: bool = False, **settings: Any
    ) -> None:
        self.device = torch.device(device)
        self._drawn: list[dict[str, Tensor]] | None = [] if is_traced else None

        def start() -> None:
            chosen = RunSettings(draws=None, device=device, **settings)
            self.run = intake.prepare(curves, model, chosen)
            self.run.attach(self.device)

        self.seconds_to_start = seconds_of(start, self.device)
        self.chains = self.run.settings.chains

    @classmethod
    def at(cls, task: Task, **settings: Any) -> Self:
        """Past warm-up from the planted partition, or else at the named start, as `fit` begins."""
        case, (curves, classes), model = task.case, task.case.data(), tfc.WaveletMixture()
        settings |= {"chains": case.chains}
        if task.start == "planted":
            settings |= {"init": classes, "warmup": case.warmup, "is_traced": case.overlaps}
            return cls(curves, model, task.device, **settings).warmed()
        # So that importing and loading compiled code come before the clock.
        few = tfc.Curves(curves.values[:_CURVES_TO_LOAD_WITH])
        cls(few, model, task.device, **settings).seconds_for(1)
        return cls(curves, model, task.device, init=task.start, **settings)

    def warmed(self) -> Self:
        """From here on every sweep is a kept draw, made by one fixed kernel."""
        self.run.advance(self.run.settings.warmup)
        engine, _, self.scans, ladder = self.run.sampling
        remarks = [f"{engine} engine", f"{self.scans} scan{'s' * (self.scans > 1)} a sweep"]
        if len(ladder) > 1:
            remarks.append(f"{len(ladder)} replicas")
        if engine == "tensor":
            remarks.append(f"split-merge at every {'tenth ' * self.run.settled}sweep")
        if self.run.settings.compile:
            remarks.append(f"{self.seconds_for(_SWEEPS_OF_EVERY_KIND):.0f} s to compile")
            self._drawn = None if self._drawn is None else []
        self.remark = ", ".join(remarks)
        return self

    def seconds_for(self, sweeps: int) -> float:
        steps = range(0, sweeps, SWEEPS_PER_STEP)
        return sum(self._step(min(SWEEPS_PER_STEP, sweeps - done)) for done in steps)

    def labels(self) -> Tensor:
        return self.run.chains_state["labels"].cpu()

    def traces(self) -> dict[str, Tensor]:
        return {name: torch.cat([each[name] for each in self._drawn], 1) for name in self._drawn[0]}

    def memory(self) -> Memory:
        if self.device.type != "cuda":
            return super().memory()
        return super().memory()._replace(gpu=torch.cuda.max_memory_allocated(self.device) / 1e9)

    def _step(self, sweeps: int) -> float:
        seconds = seconds_of(lambda: self.run.advance(sweeps), self.device)
        if self._drawn is not None:
            # A long history thins its draws, and the peers keep all theirs. So empty it each step.
            history = self.run.history
            with on_one_thread():
                largest = cluster_sizes(history.labels.stacked()["labels"].long()).amax(-1)
                self._drawn.append(history.traces.stacked() | {"largest": largest})
            history.traces, history.labels = Thinned(), Thinned()
        return seconds


def default_engine(task: Task) -> str:
    settings = RunSettings(chains=task.case.chains, device=task.device)
    run = intake.prepare(task.case.data()[0], tfc.WaveletMixture(), settings)
    return planning.engine(run.problem, run.settings)

"""Our sampler, driven as `fit` drives it."""

from typing import Any, Self

import torch
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark.entrant import Entrant, Memory, Task, cluster_sizes, seconds_of
from torchfclust.data import Data
from torchfclust.models import Model
from torchfclust.runner.chains import Chains
from torchfclust.runner.settings import RunSettings

_ENDLESS = 10**9


class Ours(Entrant):
    """
    Args:
        warmup: the sweeps to make at once, so that all the timed ones are kept draws with their
            traces; or None to stay in warm-up.
        settings: further `RunSettings`.
    """

    def __init__(
        self,
        curves: Data,
        start: Any,
        chains: int,
        warmup: int | None,
        device: str,
        settings: dict[str, Any] | None = None,
        model: Model | None = None,
    ) -> None:
        self.chains, self.device = chains, torch.device(device)
        chosen = {"chains": chains, "warmup": _ENDLESS if warmup is None else warmup, "draws": None}
        chosen |= {"init": start, "device": device} | (settings or {})
        self.run = Chains.prepare(curves, model or tfc.WaveletMixture(), RunSettings(**chosen))
        self.run.attach(self.device)
        self.run.advance(warmup or 0)
        if warmup is not None:
            self.remark = f"jumps at every {'tenth ' * self.run.settled}sweep"

    @classmethod
    def at(cls, task: Task, *, keeps_draws: bool = False, **settings: Any) -> Self:
        warmup = task.case.warmup if keeps_draws else None
        return cls(*task.data(), task.case.chains, warmup, task.device, settings)

    def seconds_for(self, sweeps: int) -> float:
        return seconds_of(lambda: self.run.advance(sweeps), self.device)

    def labels(self) -> Tensor:
        return self.run.state["labels"].cpu()

    def traces(self) -> dict[str, Tensor]:
        posterior = self.run.posterior()
        return posterior.traces | {"largest": cluster_sizes(posterior.draws["labels"]).amax(-1)}

    def memory(self) -> Memory:
        if self.device.type != "cuda":
            return super().memory()
        return super().memory()._replace(gpu=torch.cuda.max_memory_allocated(self.device) / 1e9)

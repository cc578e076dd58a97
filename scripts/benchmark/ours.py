"""Our sampler, driven as `fit` drives it."""

from contextlib import ExitStack
from typing import Any, Self

import torch
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark.entrant import Entrant, Memory, Task, cluster_sizes, seconds_of
from torchfclust.data import Data
from torchfclust.models import Model
from torchfclust.models.base import select_chains
from torchfclust.runner.chains import Chains
from torchfclust.runner.ranks import ALONE, Ranks
from torchfclust.runner.settings import RunSettings
from torchfclust.runner.workers import Seat, seated

_ENDLESS = 10**9
_SWEEPS_OF_EVERY_KIND = 2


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
        ranks: Ranks = ALONE,
    ) -> None:
        self.chains, self.device = chains // ranks.size, torch.device(device)
        chosen = {"chains": chains, "warmup": _ENDLESS if warmup is None else warmup, "draws": None}
        chosen |= {"init": start, "device": device} | (settings or {})
        self.run = Chains.prepare(curves, model or tfc.WaveletMixture(), RunSettings(**chosen))
        self.run.attach(self.device, ranks)
        self.run.advance(warmup or 0)
        if self.run.settings.compile:
            self.remark = f"; {self.seconds_for(_SWEEPS_OF_EVERY_KIND):.0f} s to compile"
        if warmup is not None:
            self.remark = f"jumps at every {'tenth ' * self.run.settled}sweep{self.remark}"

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
        largest = cluster_sizes(posterior.draws["labels"]).amax(-1)
        own = slice(self.run.ranks.rank, None, self.run.ranks.size)
        return select_chains(posterior.traces | {"largest": largest}, own)

    def memory(self) -> Memory:
        if self.device.type != "cuda":
            return super().memory()
        return super().memory()._replace(gpu=torch.cuda.max_memory_allocated(self.device) / 1e9)


class OurRank(Ours):
    """One of the ranks that share the chains of a run on a CPU, keeping draws."""

    def __init__(self, task: Task, **settings: Any) -> None:
        self._stack, case = ExitStack(), task.case
        seat = Seat(task.copy, task.copies, torch.get_num_threads(), "cpu", task.meeting)
        ranks = self._stack.enter_context(seated(seat))
        super().__init__(*task.data(), case.chains, case.warmup, "cpu", settings, ranks=ranks)

    def close(self) -> None:
        self.run.ranks.largest(0)  # so that none hangs up on a rank that is still listening
        self._stack.close()

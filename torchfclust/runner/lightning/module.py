"""The sampler as a LightningModule."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from torchfclust.checks import whole_number
from torchfclust.errors import InputError
from torchfclust.posterior import Posterior
from torchfclust.runner import budget
from torchfclust.runner.chains import SWEEPS_PER_STEP, Chains
from torchfclust.runner.checkpoint.storage import CHECKPOINT_KEY
from torchfclust.runner.distributed.ranks import ALONE, Ranks
from torchfclust.runner.settings import resolve_device


class ChainsModule(pl.LightningModule):
    """Advances prepared chains, a few sweeps at each training step, or until they must stop."""

    def __init__(
        self,
        chains: Chains,
        sweeps_per_step: int = SWEEPS_PER_STEP,
        must_stop: Callable[[], bool] = bool,
        ranks: Ranks = ALONE,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.strict_loading = False  # only some runs have the parameter below
        self._chains, self._must_stop, self._ranks = chains, must_stop, ranks
        self._sweeps_per_step = whole_number("sweeps_per_step", sweeps_per_step, 1)

    @property
    def sweep(self) -> int:
        """The sweeps made so far, warm-up included."""
        return self._chains.sweep

    def posterior(self) -> Posterior:
        """The draws made since warm-up."""
        return self._chains.posterior()

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            # DDP refuses a module that has nothing to train.
            self._idle = torch.nn.Parameter(torch.zeros(()))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning counts optimizer steps, so max_steps and ModelCheckpoint need one to count.
        return torch.optim.SGD([torch.zeros((), requires_grad=True)], lr=0.0)

    def train_dataloader(self) -> "_Ticks":
        return _Ticks()

    def on_train_start(self) -> None:
        if self._chains.is_attached:
            return
        with budget.explained():
            self._chains.attach(resolve_device(self.device), self._ranks)

    def training_step(self, batch: int) -> None:
        with budget.explained():
            watched = self._chains.advance(self._sweeps_to_next_stop(), self._must_stop)
        optimizer = self.optimizers()
        assert not isinstance(optimizer, list)
        optimizer.step()
        metrics = _mean_and_spread(watched)
        for logger in self.loggers if self._ranks.is_rank_zero else ():
            logger.log_metrics(metrics, step=self.sweep)
        for name in ("log_posterior", "n_clusters"):
            self.log(name, metrics[f"{name}/mean"], logger=False, prog_bar=True, batch_size=1)
        if self._chains.finished or self._must_stop():
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"].pop(CHECKPOINT_KEY, None)
        checkpoint[CHECKPOINT_KEY] = self._chains.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if CHECKPOINT_KEY not in checkpoint:
            raise InputError("the checkpoint was not written by a GibbsModule")
        self._chains.load_state_dict(checkpoint[CHECKPOINT_KEY])

    def _sweeps_to_next_stop(self) -> int:
        periods = (self._sweeps_per_step, self._chains.settings.checkpoint_every)
        return min(period - self.sweep % period for period in periods if period)


class _Ticks:
    """An endless stand-in for a DataLoader, which would draw a seed from the global generator.

    It declares its (empty) state, so that Lightning knows that resuming within it is safe.
    """

    def __iter__(self) -> Iterator[int]:
        return itertools.count()

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """There is nothing to restore."""


def _mean_and_spread(watched: dict[str, Tensor]) -> dict[str, float]:
    metrics = {"sweeps_per_second": float(watched.pop("sweeps_per_second"))}
    for name, by_chain in watched.items():
        spread, mean = torch.std_mean(by_chain.double(), correction=0)
        metrics |= {f"{name}/mean": float(mean), f"{name}/spread": float(spread)}
    return metrics

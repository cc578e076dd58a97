"""The sampler for a user's own Lightning script."""

from dataclasses import replace
from typing import Any

import torch

from torchfclust.api.choice import choose_model
from torchfclust.interface import Model
from torchfclust.runner import budget, intake
from torchfclust.runner.chains import SWEEPS_PER_STEP
from torchfclust.runner.checkpoint.storage import CHECKPOINT_KEY
from torchfclust.runner.distributed.ranks import ALONE, Group
from torchfclust.runner.lightning.module import ChainsModule
from torchfclust.runner.settings import RunSettings


class GibbsModule(ChainsModule):
    """The sampler for your own Lightning script. It samples until the Trainer stops it.

    One training step is `sweeps_per_step` sweeps of all the chains, on the Trainer's device.
    Loggers get each quantity's mean and spread over the chains, against the sweep number;
    callbacks can monitor "log_posterior" and "n_clusters". Under a DDP strategy the Trainer's ranks
    share the chains, or the curves if `shard` says so. The other arguments are `fit`'s.
    """

    def __init__(
        self,
        curves: Any,
        model: Model | None = None,
        *,
        chains: int = RunSettings.chains,
        warmup: int = RunSettings.warmup,
        seed: int = RunSettings.seed,
        dtype: str | torch.dtype = RunSettings.dtype,
        init: Any = RunSettings.init,
        sweeps_per_step: int = SWEEPS_PER_STEP,
        compile: bool = False,
        shard: str = "chains",
        engine: str = RunSettings.engine,
    ) -> None:
        settings = RunSettings(
            chains=chains,
            warmup=warmup,
            draws=None,
            seed=seed,
            dtype=dtype,
            init=init,
            compile=compile,
            shard=shard,
            engine=engine,
        )
        with budget.explained():
            run = intake.prepare(curves, model, settings, choose_model)
        super().__init__(run, sweeps_per_step)
        self._was_sharded = False

    def on_train_start(self) -> None:
        run = self._chains
        run.detach()  # or an earlier Trainer's sampler would count against free memory
        trainer, self._was_sharded = self.trainer, False
        if trainer.world_size > 1:
            self._ranks = Group(trainer.local_rank, trainer.num_devices)
        settings = replace(run.settings, device=self.device, ranks=trainer.world_size)
        budget.require_memory(run.curves, run.model, settings, is_begun=run.sweep > 0)
        super().on_train_start()

    def on_train_end(self) -> None:
        if self._ranks is not ALONE:
            self._chains.detach()  # so that any rank can ask for the posterior by itself
            self._ranks, self._was_sharded = ALONE, True

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        # This is all that comes back from the processes of "ddp_spawn" and "ddp_notebook".
        weights = super().state_dict(*arguments, **options)
        if self._was_sharded:
            weights[CHECKPOINT_KEY] = self._chains.state_dict()
        return weights

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        weights = dict(state_dict)
        if CHECKPOINT_KEY in weights:
            self._chains.load_state_dict(weights.pop(CHECKPOINT_KEY))
        return super().load_state_dict(weights, strict, assign)

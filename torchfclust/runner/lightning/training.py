"""Run chains to their end under a Lightning Trainer of our own."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.seed import isolate_rng

from torchfclust.runner import signals
from torchfclust.runner.chains import Chains
from torchfclust.runner.directory import RunDirectory
from torchfclust.runner.distributed import placement
from torchfclust.runner.distributed.ranks import ALONE, Ranks, explained
from torchfclust.runner.lightning import callbacks
from torchfclust.runner.lightning.events import EventLog
from torchfclust.runner.lightning.module import ChainsModule
from torchfclust.runner.settings import resolve_device


def train(
    chains: Chains,
    directory: RunDirectory | None,
    illustrate: callbacks.Illustrator | None,
    *,
    progress: bool,
    ranks: Ranks = ALONE,
) -> callbacks.Figures:
    """However it ends, it saves a checkpoint first, unless the ranks have lost each other.

    Only rank 0 has a directory. Returns what draws the final figures.
    """
    device = resolve_device(chains.settings.device)
    logger = EventLog(directory.tensorboard, chains.sweep + 1) if directory else None
    checkpoints = callbacks.Checkpoints(chains, directory, ranks)
    figures = callbacks.Figures(chains, logger, illustrate)
    hooks: list[pl.Callback] = [callbacks.ProgressBar(chains)] if progress else []
    hooks += [checkpoints, figures]

    with (
        signals.deferred(lambda number: ranks.largest(number)[0]) as is_signalled,
        _quiet_lightning(),
        # Lightning reseeds the global generators if a script has called seed_everything.
        isolate_rng(include_cuda=device.type == "cuda"),
        explained(),
    ):
        layout: dict[str, Any] = {"devices": [device.index] if device.type == "cuda" else 1}
        if ranks is not ALONE:
            hooks.insert(0, callbacks.KeepSigterm())
            layout = {
                "devices": ranks.local_size,
                "num_nodes": ranks.size // ranks.local_size,
                "strategy": DDPStrategy(process_group_backend=placement.backend_for(device)),
            }
        trainer = pl.Trainer(
            accelerator=device.type,
            **layout,
            max_epochs=-1,
            logger=logger or False,
            callbacks=hooks,
            plugins=[checkpoints.plugin, _Environment(ranks)],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        with chains.detached_after(ranks, lambda: checkpoints.save(trainer)):
            trainer.fit(ChainsModule(chains, must_stop=is_signalled, ranks=ranks))
    return figures


class _Environment(LightningEnvironment):
    """The ranks exist already. This keeps a cluster's job settings from steering them."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__()
        self._ranks = ranks

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._ranks.local_rank

    def node_rank(self) -> int:
        return self._ranks.rank // self._ranks.local_size

    def teardown(self) -> None:
        """The plain one deletes a launcher's WORLD_SIZE."""


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's banners and tips are about training networks."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

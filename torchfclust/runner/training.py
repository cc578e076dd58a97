"""Run chains to their end under a Lightning Trainer of our own."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities.seed import isolate_rng

from torchfclust.posterior import Posterior
from torchfclust.runner import callbacks, signals
from torchfclust.runner.chains import Chains
from torchfclust.runner.directory import RunDirectory
from torchfclust.runner.events import EventLog
from torchfclust.runner.module import ChainsModule
from torchfclust.runner.settings import resolve_device
from torchfclust.runner.storage import save_tensors


def sample(
    chains: Chains,
    directory: RunDirectory | None,
    illustrate: callbacks.Illustrator,
    *,
    progress: bool,
) -> Posterior:
    """However it ends, it saves a checkpoint first. Ctrl-C and SIGTERM end it after the sweep."""
    device = resolve_device(chains.settings.device)
    hooks: list[pl.Callback] = [callbacks.ProgressBar(chains)] if progress else []
    logger = checkpoints = figures = None
    if directory:
        logger = EventLog(directory.tensorboard, chains.sweep + 1)
        checkpoints = callbacks.Checkpoints(chains, directory)
        figures = callbacks.Figures(chains, logger, illustrate)
        hooks += [checkpoints, figures]

    with (
        signals.deferred() as is_signalled,
        _quiet_lightning(),
        # Lightning reseeds the global generators if a script has called seed_everything.
        isolate_rng(include_cuda=device.type == "cuda"),
    ):
        trainer = pl.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" else 1,
            max_epochs=-1,
            logger=logger or False,
            callbacks=hooks,
            # The plain environment keeps a cluster's job settings from steering this one process.
            plugins=[_AtomicCheckpointIO(), LightningEnvironment()],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(ChainsModule(chains, must_stop=is_signalled))
        finally:
            chains.detach()
            if checkpoints:
                checkpoints.save(trainer)
    posterior = chains.posterior()
    if figures:
        figures.draw(posterior)
    return posterior


class _AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        save_tensors(Path(path), checkpoint)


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

"""Run chains to their end under a Lightning Trainer of our own."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities.exceptions import SIGTERMException
from pytorch_lightning.utilities.seed import isolate_rng

from torchfclust.posterior import Posterior
from torchfclust.runner import callbacks
from torchfclust.runner.chains import Chains
from torchfclust.runner.directory import RunDirectory
from torchfclust.runner.module import ChainsModule
from torchfclust.runner.settings import resolve_device
from torchfclust.runner.storage import save_tensors

_FLUSH_SECONDS = 5


def sample(
    chains: Chains,
    directory: RunDirectory | None,
    illustrate: callbacks.Illustrator,
    *,
    progress: bool,
) -> Posterior:
    """Ctrl-C and SIGTERM save a checkpoint, then raise KeyboardInterrupt and SystemExit."""
    device = resolve_device(chains.settings.device)
    stop = callbacks.StopOnSignal()
    hooks: list[pl.Callback] = [stop, callbacks.ProgressBar(chains)] if progress else [stop]
    logger = figures = None
    if directory:
        # The purge hides what a killed run logged after its last checkpoint.
        logger = TensorBoardLogger(
            directory.tensorboard,
            name="",
            version="",
            default_hp_metric=False,
            purge_step=chains.sweep + 1,
            flush_secs=_FLUSH_SECONDS,
        )
        figures = callbacks.Figures(chains, logger, illustrate)
        hooks += [callbacks.Checkpoints(chains, directory), figures]

    # Lightning reseeds the global generators if a script has called seed_everything.
    with _quiet_lightning(), isolate_rng(include_cuda=device.type == "cuda"), stop.listening():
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
        with suppress(SIGTERMException):  # it would exit with status 0
            trainer.fit(ChainsModule(chains))
    chains.detach()
    try:
        if stop.received == signal.SIGINT:
            raise KeyboardInterrupt
        if stop.received:
            raise SystemExit(128 + stop.received)
        posterior = chains.posterior()
        if figures:
            figures.draw(posterior)
        return posterior
    finally:
        if logger:
            logger.finalize("success")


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

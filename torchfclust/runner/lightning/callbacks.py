"""What `fit` does between steps: show progress, save checkpoints, and draw figures."""

import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins.io import TorchCheckpointIO

from torchfclust.posterior import Posterior
from torchfclust.runner.chains import Chains
from torchfclust.runner.checkpoint.storage import save_tensors
from torchfclust.runner.directory import RunDirectory
from torchfclust.runner.distributed.ranks import Ranks
from torchfclust.runner.lightning.events import EventLog
from torchfclust.runner.progress import Progress

Illustrator = Callable[[Posterior], dict[str, bytes]]
"""Makes named PNG pictures of a posterior."""

_CHECKPOINT_SECONDS = 30.0
_FEWEST_SECONDS_BETWEEN_FIGURES = 60.0
# Drawing figures may take at most about a tenth of the run.
_SAMPLING_PER_DRAWING = 10


class ProgressBar(pl.Callback):
    def __init__(self, chains: Chains) -> None:
        self._bar = Progress(chains)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self._bar.show(float(trainer.callback_metrics["n_clusters"]))

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self._bar.close()


class Checkpoints(pl.Callback):
    """Saves every `checkpoint_every` sweeps, or else twice a minute.

    Every rank takes part. Rank 0 alone has the directory, and its clock decides.
    """

    def __init__(self, chains: Chains, directory: RunDirectory | None, ranks: Ranks) -> None:
        self._chains, self._directory, self._ranks = chains, directory, ranks
        self._saved_at, self._saved_sweep = time.monotonic(), chains.sweep
        self.plugin = _HeldCheckpoint()

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        sweep, every = self._chains.sweep, self._chains.settings.checkpoint_every
        is_late = time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS
        if sweep % every == 0 if every else _lead_says(self._ranks, is_late):
            self.save(trainer)

    def save(self, trainer: pl.Trainer) -> None:
        """Unless there is nothing new."""
        if (sweep := self._chains.sweep) > self._saved_sweep:
            trainer.save_checkpoint("held", weights_only=False)
            self._ranks.on_rank_zero(lambda: self._write(sweep))
            self._saved_at, self._saved_sweep = time.monotonic(), sweep

    def _write(self, sweep: int) -> None:
        assert self._directory
        save_tensors(self._directory.checkpoint_path(sweep), self.plugin.held.pop())
        self._directory.prune_checkpoints(sweep, self._saved_sweep)


class _HeldCheckpoint(TorchCheckpointIO):
    """Takes the checkpoint from Lightning unwritten: a full disk there would strand the ranks."""

    held: list[dict[str, Any]]

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        self.held = [checkpoint]


class Figures(pl.Callback):
    """Sends figures of the draws so far to rank 0's TensorBoard, at most once a minute."""

    def __init__(
        self, chains: Chains, logger: EventLog | None, illustrate: Illustrator | None
    ) -> None:
        self._chains, self._logger, self._illustrate = chains, logger, illustrate
        self._due = time.monotonic() + _FEWEST_SECONDS_BETWEEN_FIGURES

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        began, chains = time.monotonic(), self._chains
        if chains.draws and not trainer.should_stop and _lead_says(chains.ranks, began > self._due):
            chains.ask_posterior(self.draw)
            pause = _SAMPLING_PER_DRAWING * (time.monotonic() - began)
            self._due = time.monotonic() + max(pause, _FEWEST_SECONDS_BETWEEN_FIGURES)

    def draw(self, posterior: Posterior) -> None:
        if self._logger and self._illustrate:
            for name, png in self._illustrate(posterior).items():
                self._logger.log_picture(name, png, self._chains.sweep)


class KeepSigterm(pl.Callback):
    """Puts back the handler that was there. Lightning's own starts a broadcast in mid-sweep."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)


def _lead_says(ranks: Ranks, opinion: bool) -> bool:
    return bool(*ranks.largest(ranks.is_rank_zero and opinion))

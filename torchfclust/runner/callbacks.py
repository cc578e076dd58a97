"""What `fit` does between steps: show progress, save checkpoints, and draw figures."""

import time
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
from tqdm.auto import tqdm

from torchfclust.posterior import Posterior
from torchfclust.runner.chains import Chains
from torchfclust.runner.directory import RunDirectory
from torchfclust.runner.events import EventLog

Illustrator = Callable[[Posterior], dict[str, bytes]]
"""Makes named PNG pictures of a posterior."""

_CHECKPOINT_SECONDS = 30.0
_FEWEST_SECONDS_BETWEEN_FIGURES = 60.0
# Drawing figures may take at most about a tenth of the run.
_SAMPLING_PER_DRAWING = 10


class ProgressBar(pl.Callback):
    def __init__(self, chains: Chains) -> None:
        self._chains = chains
        self._bar = tqdm(total=chains.last_sweep, initial=chains.sweep, unit="sweep")

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        clusters = float(trainer.callback_metrics["n_clusters"])
        self._bar.set_description("sampling" if self._chains.draws else "warm-up", refresh=False)
        self._bar.set_postfix_str(f"{clusters:.1f} clusters", refresh=False)
        self._bar.update(self._chains.sweep - self._bar.n)

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self._bar.close()


class Checkpoints(pl.Callback):
    """Saves every `checkpoint_every` sweeps, or else twice a minute."""

    def __init__(self, chains: Chains, directory: RunDirectory) -> None:
        self._chains, self._directory = chains, directory
        self._saved_at, self._saved_sweep = time.monotonic(), chains.sweep

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        sweep, every = self._chains.sweep, self._chains.settings.checkpoint_every
        waited = time.monotonic() - self._saved_at
        if sweep % every == 0 if every else waited > _CHECKPOINT_SECONDS:
            self.save(trainer)

    def save(self, trainer: pl.Trainer) -> None:
        """Unless there is nothing new."""
        if (sweep := self._chains.sweep) > self._saved_sweep:
            trainer.save_checkpoint(self._directory.checkpoint_path(sweep), weights_only=False)
            self._directory.prune_checkpoints(sweep, self._saved_sweep)
            self._saved_at, self._saved_sweep = time.monotonic(), sweep


class Figures(pl.Callback):
    """Sends figures of the draws so far to TensorBoard, at most once a minute."""

    def __init__(self, chains: Chains, logger: EventLog, illustrate: Illustrator) -> None:
        self._chains, self._logger, self._illustrate = chains, logger, illustrate
        self._due = time.monotonic() + _FEWEST_SECONDS_BETWEEN_FIGURES

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        began = time.monotonic()
        if self._chains.draws and not trainer.should_stop and began > self._due:
            self.draw(self._chains.posterior())
            pause = _SAMPLING_PER_DRAWING * (time.monotonic() - began)
            self._due = time.monotonic() + max(pause, _FEWEST_SECONDS_BETWEEN_FIGURES)

    def draw(self, posterior: Posterior) -> None:
        for name, png in self._illustrate(posterior).items():
            self._logger.log_picture(name, png, self._chains.sweep)

"""A run directory: everything that `load` and `resume` need, with no path to anything outside."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path

import yaml
from filelock import FileLock, Timeout
from torch import Tensor

from torchfclust.data import Curves
from torchfclust.errors import InputError, notify
from torchfclust.runner import storage
from torchfclust.runner.chains import Chains
from torchfclust.runner.config import model_from_dict, model_to_dict, read_config
from torchfclust.runner.settings import RunSettings

_CHECKPOINTS_KEPT = 2
_CURVES_FIELDS = ("values", "grid", "ids", "coords", "neighbors", "covariates", "columns")


class RunDirectory:
    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self.data = self.path / "data.pt"
        self.config = self.path / "config.yaml"
        self.checkpoints = self.path / "checkpoints"
        self.tensorboard = self.path / "tensorboard"
        self.labels = self.path / "labels.csv"
        self.summary = self.path / "summary.json"
        self.report = self.path / "report.html"

    def require_free(self, *, overwrite: bool) -> None:
        """Refuse to go on if a new run here would replace anything, unless it is asked to."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a directory for a run")
        taken = [entry for entry in self._entries() if entry.exists()]
        if taken and not (self.data.exists() and self.checkpoints.is_dir()):
            raise InputError(f"{taken[0]} exists and is not part of a run: choose another folder")
        if taken and not overwrite:
            raise InputError(
                f"{self.path} already holds a run: resume it, choose another directory, "
                "or ask to overwrite it"
            )

    def require_run(self) -> None:
        for needed in (self.data, self.config):
            if not needed.is_file():
                raise InputError(f"{self.path} is not a run directory: it has no {needed.name}")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out. The system drops the lock if this process dies."""
        lock = FileLock(self.path / ".lock", blocking=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(f"another process is writing to {self.path}") from None
        except OSError as error:
            raise InputError(f"{self.path} cannot be written: {error.strerror}") from error
        try:
            yield
        finally:
            lock.release()

    def create(self, chains: Chains, *, overwrite: bool) -> None:
        self.require_free(overwrite=overwrite)
        for entry in self._entries():
            if entry.is_dir():
                shutil.rmtree(entry)
            entry.unlink(missing_ok=True)
        start = chains.settings.init
        content = {
            "format_version": storage.FORMAT_VERSION,
            "curves": {name: getattr(chains.curves, name) for name in _CURVES_FIELDS},
            "calibration": chains.calibration,
            "reason": chains.reason,
            "start_labels": start if isinstance(start, Tensor) else None,
        }
        storage.save_tensors(self.data, content)
        self.checkpoints.mkdir()
        self.write_config(chains)

    def write_config(self, chains: Chains) -> None:
        settings = {
            field.name: getattr(chains.settings, field.name) for field in fields(RunSettings)
        }
        if isinstance(settings["init"], Tensor):
            settings["init"] = "labels"
        config = {"format_version": storage.FORMAT_VERSION, "model": model_to_dict(chains.model)}
        storage.write_text(self.config, yaml.safe_dump(config | settings, sort_keys=False))

    def open(self) -> Chains:
        """The run at its newest whole checkpoint, or at its start if it has written none."""
        self.require_run()
        content = storage.load_tensors(self.data)
        storage.require_known_format(content.get("format_version"), str(self.path))
        config = read_config(self.config)
        storage.require_known_format(config.pop("format_version", None), str(self.config))
        model = model_from_dict(config.pop("model", None) or {})
        settings = RunSettings(**config)
        if content["start_labels"] is not None:
            settings = replace(settings, init=content["start_labels"])
        curves = Curves(**content.pop("curves"))
        chains = Chains(curves, model, settings, content["calibration"], content["reason"])

        newest_first = self._checkpoint_files()[::-1]
        for path in newest_first:
            try:
                chains.load_state_dict(storage.load_tensors(path)[storage.CHECKPOINT_KEY])
                break
            except storage.DamagedFileError as error:
                if path == newest_first[-1]:
                    advice = "no checkpoint is whole; delete them to start the run again"
                    raise InputError(f"{error}: {advice}") from error
                notify(f"{error}; the checkpoint before it is used")
        return chains

    def checkpoint_path(self, sweep: int) -> Path:
        self.checkpoints.mkdir(exist_ok=True)
        return self.checkpoints / f"sweep-{sweep:010d}.ckpt"

    def prune_checkpoints(self, newest: Path) -> None:
        """Keep `newest` and the one before. Any that is later was passed over as damaged."""
        files = self._checkpoint_files()
        kept = files[: files.index(newest) + 1][-_CHECKPOINTS_KEPT:]
        for path in {*files, *self.checkpoints.glob(".*.partial")} - {*kept}:
            path.unlink()

    def _checkpoint_files(self) -> list[Path]:
        return sorted(self.checkpoints.glob("sweep-*.ckpt"))

    def _entries(self) -> list[Path]:
        results = [self.labels, self.summary, self.report]
        return [*results, self.config, self.tensorboard, self.checkpoints, self.data]

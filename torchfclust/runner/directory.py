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

from torchfclust.data.convert import from_fields, to_fields
from torchfclust.errors import InputError, notify
from torchfclust.interface import Model
from torchfclust.runner.chains import Chains
from torchfclust.runner.checkpoint import storage
from torchfclust.runner.checkpoint.config import (
    model_from_dict,
    model_to_dict,
    read_config,
    require_savable,
)
from torchfclust.runner.checkpoint.identity import Identity, OtherRunError, require_same
from torchfclust.runner.settings import RunSettings

_CHECKPOINT_NAMES = f"sweep-{'[0-9]' * 10}.ckpt"


class BaseDirectory:
    """What a run on one data set and a run on many have in common. Either can replace the other."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self.data = self.path / "data.pt"
        self.many_data = self.path / "sets.pt"
        self.config = self.path / "config.yaml"
        self.checkpoints = self.path / "checkpoints"
        self.tensorboard = self.path / "tensorboard"
        self.labels = self.path / "labels.csv"
        self.table = self.path / "table.csv"
        self.summary = self.path / "summary.json"
        self.report = self.path / "report.html"

    def require_free(self, *, overwrite: bool) -> None:
        """Refuse to go on if a new run here would replace anything, unless it is asked to."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a directory for a run")
        taken = [entry for entry in self._entries() if entry.exists()]
        if self.checkpoints.is_dir() and not any(self.checkpoints.iterdir()):
            taken.remove(self.checkpoints)
        if taken and not self._is_a_run():
            raise InputError(f"{taken[0]} exists and is not part of a run: choose another folder")
        if taken and not overwrite:
            raise InputError(
                f"{self.path} already holds a run: resume it, choose another directory, "
                "or ask to overwrite it"
            )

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

    def clear(self, *, overwrite: bool) -> None:
        """Make way for a new run. Cut short, it leaves what `overwrite` can still replace."""
        self.require_free(overwrite=overwrite)
        self.checkpoints.mkdir(exist_ok=True)
        for entry in self._entries():
            for path in entry.iterdir() if entry == self.checkpoints else [entry]:
                if path.is_dir():
                    shutil.rmtree(path)
                path.unlink(missing_ok=True)

    def write_config(self, model: Model, settings: RunSettings) -> None:
        plain = {field.name: getattr(settings, field.name) for field in fields(RunSettings)}
        if isinstance(settings.init, Tensor):
            plain["init"] = "labels"
        config = {"format_version": storage.FORMAT_VERSION, "model": model_to_dict(model)}
        storage.write_text(self.config, yaml.safe_dump(config | plain, sort_keys=False))

    def read_config(self) -> tuple[Model, RunSettings]:
        config = read_config(self.config)
        storage.require_known_format(config.pop("format_version", None), str(self.config))
        config.setdefault("engine", "tensor")  # runs without this key had no other engine
        try:
            return model_from_dict(config.pop("model", None) or {}), RunSettings(**config)
        except InputError as error:
            raise InputError(f"{self.config}: {error}") from error

    def _is_a_run(self) -> bool:
        """A network's training folder can have a data.pt and checkpoints too, by other names."""
        if not ((self.data.exists() or self.is_of_many) and self.checkpoints.is_dir()):
            return False
        names = [path.name for path in self.checkpoints.glob("[!.]*")]
        return not names or any(name.startswith(("sweep-", "batch-")) for name in names)

    def _entries(self) -> list[Path]:
        # A table.csv is the user's own, unless the run is on many data sets.
        many = [self.table, self.many_data] if self.is_of_many else []
        results = [self.labels, self.summary, self.report]
        return [self.config, *results, self.tensorboard, self.checkpoints, self.data, *many]

    @property
    def is_of_many(self) -> bool:
        return self.many_data.exists()


class RunDirectory(BaseDirectory):
    def require_run(self) -> None:
        if self.is_of_many:
            raise InputError(
                f"{self.path} is a run of many data sets: open it with resume_many, or "
                "`torchfclust resume`"
            )
        for needed in (self.data, self.config):
            if not needed.is_file():
                advice = "; fit again, and ask to overwrite it" * self._is_a_run()
                raise InputError(
                    f"{self.path} is not a run directory: it has no {needed.name}{advice}"
                )

    def saved_settings(self) -> RunSettings:
        self.require_run()
        return self.read_config()[1]

    def create(self, chains: Chains, *, overwrite: bool) -> None:
        require_savable(chains.model)
        self.clear(overwrite=overwrite)
        start = chains.settings.init
        content = {
            "format_version": storage.FORMAT_VERSION,
            "curves": to_fields(chains.curves),
            "calibration": chains.calibration,
            "reason": chains.reason,
            "start_labels": start if isinstance(start, Tensor) else None,
            "identity": _identity(chains),
        }
        storage.save_tensors(self.data, content)
        self.write_config(chains.model, chains.settings)

    def open(self) -> Chains:
        """The run at its newest whole checkpoint, or at its start if it has written none."""
        self.require_run()
        content, (model, settings) = storage.load_versioned(self.data), self.read_config()
        if content["start_labels"] is not None:
            settings = replace(settings, init=content["start_labels"])
        curves = from_fields(content.pop("curves"))
        chains = Chains(curves, model, settings, content["calibration"], content["reason"])
        require_same(content.get("identity", {}), _identity(chains), str(self.config))
        self._restore(chains)
        return chains

    def checkpoint_path(self, sweep: int) -> Path:
        self.checkpoints.mkdir(exist_ok=True)
        return self.checkpoints / f"sweep-{sweep:010d}.ckpt"

    def prune_checkpoints(self, *kept: int) -> None:
        """Keep those of these sweeps, which are known to be whole. Others may be damaged."""
        files = {*self._checkpoint_files(), *self.checkpoints.glob(".*.partial")}
        for path in files - {*map(self.checkpoint_path, kept)}:
            path.unlink()

    def _restore(self, chains: Chains) -> None:
        faults: list[InputError] = []
        for path in reversed(self._checkpoint_files()):
            try:
                chains.load_state_dict(storage.load_versioned(path, storage.CHECKPOINT_KEY))
            except FileNotFoundError:  # the run is live, and has moved on
                return self._restore(chains)
            except storage.DamagedFileError as error:
                faults.append(error)
            except OtherRunError as error:
                faults.append(OtherRunError(f"{path}: {error}"))
            else:
                for fault in faults:
                    notify(f"{fault}; the checkpoint before it is used")
                return None
        if others := [fault for fault in faults if isinstance(fault, OtherRunError)]:
            raise others[0]
        if faults:
            advice = "no checkpoint is whole; delete them to start the run again"
            raise InputError(f"{faults[0]}: {advice}")
        return None

    def _checkpoint_files(self) -> list[Path]:
        return sorted(path for path in self.checkpoints.glob(_CHECKPOINT_NAMES) if path.is_file())


def _identity(chains: Chains) -> Identity:
    """With the start, which a checkpoint outside a run directory does not depend on."""
    init = chains.settings.init
    start = {"seed": chains.settings.seed, "init": init if isinstance(init, str) else "labels"}
    return chains.identity | start

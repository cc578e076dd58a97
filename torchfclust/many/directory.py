"""The run directory of `fit_many`: the data, the settings, and a file for each finished batch."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from torchfclust.data import Data
from torchfclust.data.convert import from_fields, to_fields
from torchfclust.errors import InputError, notify
from torchfclust.interface import Model
from torchfclust.many.results import ManyResults
from torchfclust.report.many import write_overview
from torchfclust.report.tables import labels_of_many_csv, table_csv
from torchfclust.runner import signals
from torchfclust.runner.checkpoint import storage
from torchfclust.runner.checkpoint.config import require_savable
from torchfclust.runner.checkpoint.identity import (
    Identity,
    choices,
    joint_fingerprints,
    require_same,
)
from torchfclust.runner.directory import BaseDirectory
from torchfclust.runner.settings import RunSettings

Sets = Mapping[str, Data | str]
"""Each data set, or else why it could not be read."""


class ManyDirectory(BaseDirectory):
    """`create` or `open` it first. Ctrl-C and SIGTERM wait for whatever it is writing."""

    def __init__(self, path: str | PathLike[str]) -> None:
        super().__init__(path)
        self._identity: Identity = {}

    def require_run(self) -> None:
        if not (self.many_data.is_file() and self.config.is_file()):
            raise InputError(f"{self.path} is not a run of many data sets")

    @signals.deferred()
    def create(self, sets: Sets, model: Model, settings: RunSettings, *, overwrite: bool) -> None:
        require_savable(model)
        self.clear(overwrite=overwrite)
        self._identity = _identity(sets, model, settings)
        plain = {
            name: each if isinstance(each, str) else to_fields(each) for name, each in sets.items()
        }
        self._save(self.many_data, sets=plain)
        self.write_config(model, settings)

    def open(self) -> tuple[Sets, Model, RunSettings]:
        (model, settings), content = self.read_config(), storage.load_versioned(self.many_data)
        sets = {
            name: each if isinstance(each, str) else from_fields(each)
            for name, each in content["sets"].items()
        }
        self._identity = _identity(sets, model, settings)
        require_same(content.get("identity", {}), self._identity, str(self.config))
        return sets, model, settings

    @signals.deferred()
    def save_rows(self, batch: int, rows: dict[str, dict[str, Any]]) -> None:
        self.checkpoints.mkdir(exist_ok=True)
        self._save(self.checkpoints / f"batch-{batch:06d}.pt", rows=rows)

    def load_rows(self) -> dict[str, dict[str, Any]]:
        rows: dict[str, dict[str, Any]] = {}
        for path in sorted(self.checkpoints.glob("batch-*.pt")):
            try:
                content = storage.load_versioned(path)
            except storage.DamagedFileError as error:
                notify(f"{error}; its data sets are fitted again")
            else:
                require_same(content.get("identity", {}), self._identity, str(path))
                rows |= content["rows"]
        return rows

    @signals.deferred()
    def write_results(self, results: ManyResults, sets: Sets) -> None:
        ids = {name: each.ids for name, each in _readable(sets).items()}
        storage.write_text(self.table, table_csv(results.table))
        storage.write_text(
            self.labels, labels_of_many_csv(ids, results.labels, results.probabilities)
        )
        write_overview(results.table, self.config.read_text("utf-8"), self.report)

    def _save(self, path: Path, **content: Any) -> None:
        header = {"format_version": storage.FORMAT_VERSION, "identity": self._identity}
        storage.save_tensors(path, header | content)

    def _entries(self) -> list[Path]:
        return [self.table, *super()._entries()]


def _identity(sets: Sets, model: Model, settings: RunSettings) -> Identity:
    fixed = choices(model, settings, "chains", "warmup", "draws", "seed", "dtype", "init")
    return joint_fingerprints(_readable(sets)) | fixed


def _readable(sets: Sets) -> dict[str, Data]:
    return {name: each for name, each in sets.items() if not isinstance(each, str)}

"""The run directory of `fit_many`: the data, the settings, and a file for each finished batch."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchfclust.data import Data
from torchfclust.data.convert import from_fields, to_fields
from torchfclust.errors import InputError, notify
from torchfclust.many.results import ManyResults
from torchfclust.report.many import write_overview
from torchfclust.report.tables import labels_of_many_csv, table_csv
from torchfclust.runner import storage
from torchfclust.runner.directory import BaseDirectory

Sets = Mapping[str, Data | str]
"""Each data set, or else why it could not be read."""


class ManyDirectory(BaseDirectory):
    def _entries(self) -> list[Path]:
        return [self.table, *super()._entries()]

    def save_sets(self, sets: Sets) -> None:
        plain = {
            name: each if isinstance(each, str) else to_fields(each) for name, each in sets.items()
        }
        storage.save_tensors(
            self.many_data, {"format_version": storage.FORMAT_VERSION, "sets": plain}
        )

    def load_sets(self) -> Sets:
        plain = storage.load_versioned(self.many_data)["sets"]
        return {
            name: each if isinstance(each, str) else from_fields(each)
            for name, each in plain.items()
        }

    def require_run(self) -> None:
        if not (self.many_data.is_file() and self.config.is_file()):
            raise InputError(f"{self.path} is not a run of many data sets")

    def save_rows(self, batch: int, rows: dict[str, dict[str, Any]]) -> None:
        self.checkpoints.mkdir(exist_ok=True)
        content = {"format_version": storage.FORMAT_VERSION, "rows": rows}
        storage.save_tensors(self.checkpoints / f"batch-{batch:06d}.pt", content)

    def load_rows(self) -> dict[str, dict[str, Any]]:
        rows: dict[str, dict[str, Any]] = {}
        for path in sorted(self.checkpoints.glob("batch-*.pt")):
            try:
                rows |= storage.load_versioned(path)["rows"]
            except storage.DamagedFileError as error:
                notify(f"{error}; its data sets are fitted again")
        return rows

    def write_results(self, results: ManyResults, sets: Sets) -> None:
        ids = {name: each.ids for name, each in sets.items() if not isinstance(each, str)}
        storage.write_text(self.table, table_csv(results.table))
        storage.write_text(
            self.labels, labels_of_many_csv(ids, results.labels, results.probabilities)
        )
        write_overview(results.table, self.config.read_text("utf-8"), self.report)

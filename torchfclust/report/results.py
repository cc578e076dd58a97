"""The three result files of a run directory."""

import json

from torchfclust.posterior import Posterior
from torchfclust.report.page import write_report
from torchfclust.report.tables import labels_csv, summarize
from torchfclust.runner.checkpoint.storage import write_text
from torchfclust.runner.directory import RunDirectory


def write_results(posterior: Posterior, directory: RunDirectory) -> None:
    write_text(directory.labels, labels_csv(posterior))
    summary = json.dumps(summarize(posterior), indent=2, ensure_ascii=False, allow_nan=False)
    write_text(directory.summary, summary + "\n")
    write_report(posterior, directory.report)

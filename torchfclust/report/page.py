"""The report: one HTML file with its pictures inside, and no scripts."""

import base64
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from importlib.resources import files
from importlib.resources.abc import Traversable
from itertools import islice
from os import PathLike
from pathlib import Path
from statistics import median
from typing import Any

import jinja2
import numpy as np
import yaml
from torch import Tensor

from torchfclust import __version__
from torchfclust.data import Curves, list_some
from torchfclust.posterior import Posterior
from torchfclust.report import plots
from torchfclust.report.pictures import pictures
from torchfclust.report.style import color
from torchfclust.report.tables import doubts, summarize
from torchfclust.runner.checkpoint.storage import write_text

_MOST_CLUSTER_ROWS = 100
_MOST_MEMBERS_NAMED = 15
_MOST_DOUBTFUL = 15
_DOUBTFUL_BELOW = 0.9
_MOST_CLASSES = 30
_MOST_CLUSTER_COLUMNS = 12
_MOST_METADATA = 6


def write_report(posterior: Posterior, path: str | PathLike[str]) -> None:
    """Write the page that a run directory holds as report.html."""
    summary, fitted = summarize(posterior), posterior._as_fitted()
    sureness = doubts(posterior).own
    doubtful = sureness.argsort(stable=True)[: int((sureness < _DOUBTFUL_BELOW).sum())]
    package = posterior.model.report_package
    page = render(
        files(package) / "report.html" if package else "page.html",
        **summary,
        posterior=fitted,
        remarks=posterior.model.remarks() + _stacking(posterior),
        data=fitted.curves.describe(),
        model_name=type(posterior.model).__name__,
        settings=yaml.safe_dump({"model": summary["model"]}, sort_keys=False),
        pictures={name: as_uri(png) for name, png in pictures(posterior).items()},
        limits=plots,
        has_bands="clusters" in pictures(posterior) and plots.bands_of(fitted) is not None,
        clusters=_cluster_rows(posterior, sureness),
        most_classes=_MOST_CLASSES,
        cluster_columns=min(posterior.n_clusters, _MOST_CLUSTER_COLUMNS),
        metadata=_metadata_rows(posterior),
        n_doubtful=len(doubtful),
        count_in_words=posterior._doubt() if summary["n_clusters_interval"] else None,
        doubtful_below=_DOUBTFUL_BELOW,
        doubtful=_doubtful_rows(posterior, doubtful[:_MOST_DOUBTFUL].tolist()),
        checks=posterior.diagnostics,
    )
    write_text(Path(path), page)


def render(template: str | Traversable, **values: Any) -> str:
    """One of this folder's templates by name, or a file that may extend them."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchfclust", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["count"] = "{:,}".format
    environment.filters["list_some"] = list_some
    macros: Any = environment.get_template("macros.html").make_module(values)
    if isinstance(template, str):
        page = environment.get_template(template)
    else:
        page = environment.from_string(template.read_text("utf-8"))
    return page.render(
        values, torchfclust=__version__, picture=macros.picture, number=macros.number
    )


def _stacking(posterior: Posterior) -> list[str]:
    parts = len(posterior.curves.parts) if isinstance(posterior.curves, Curves) else 1
    return [f"Each curve is {parts} parts, stacked end to end."] * (parts > 1)


def _cluster_rows(posterior: Posterior, sureness: Tensor) -> list[dict[str, Any]]:
    rows = []
    for cluster in range(min(posterior.n_clusters, _MOST_CLUSTER_ROWS)):
        members = (posterior.labels == cluster).nonzero()[:, 0]
        surest_first = members[sureness[members].argsort(descending=True, stable=True)]
        named = [posterior.curves.ids[row] for row in surest_first[:_MOST_MEMBERS_NAMED].tolist()]
        names = list_some(named, _MOST_MEMBERS_NAMED, total=len(members))
        mean = float(sureness[members].mean())
        rows.append({"color": color(cluster), "size": len(members), "mean": mean, "names": names})
    return rows


def _metadata_rows(posterior: Posterior) -> list[list[str]]:
    """The first columns' names, then for each cluster what is typical of it in each."""
    filled = (item for item in posterior.curves.metadata.items() if any(item[1]))
    columns = {name: np.array(cells, object) for name, cells in islice(filled, _MOST_METADATA)}
    clusters = range(min(posterior.n_clusters, _MOST_CLUSTER_ROWS))
    members = (posterior.labels.numpy() == cluster for cluster in clusters)
    rows = [[_typical(cells[own]) for cells in columns.values()] for own in members]
    return [list(columns), *rows] if columns else []


def _typical(cells: Iterable[str]) -> str:
    known = [cell for cell in cells if cell.lower() not in ("", "na", "nan")]
    if not known:
        return "–"
    with suppress(ValueError):
        numbers = list(map(float, known))
        return f"{median(numbers):.6g} ({min(numbers):.6g} to {max(numbers):.6g})"
    counts = Counter(known).most_common()
    if len(counts) == len(known) > 1:
        return f"{min(known)} to {max(known)}"
    return list_some([f"{value} ({count:,})" for value, count in counts], 2)


def _doubtful_rows(posterior: Posterior, rows: list[int]) -> list[dict[str, Any]]:
    columns = (part[rows].tolist() for part in (posterior.labels, *doubts(posterior)))
    return [
        {"id": posterior.curves.ids[row], "cluster": k, "own": p, "other": other, "rival": q}
        for row, k, p, other, q in zip(rows, *columns, strict=True)
    ]


def as_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()

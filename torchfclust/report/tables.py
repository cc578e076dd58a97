"""A posterior as CSV text and as plain values."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchfclust import __version__
from torchfclust.data import list_some
from torchfclust.errors import notify
from torchfclust.posterior import Posterior
from torchfclust.posterior.estimate import count
from torchfclust.posterior.partitions import adjusted_rand
from torchfclust.report.once import once
from torchfclust.runner.checkpoint.config import model_to_dict
from torchfclust.runner.checkpoint.storage import FORMAT_VERSION

# What a spreadsheet would run. A signed number is harmless.
_FORMULA = re.compile(r"\s*(?![-+][\d.]+([eE][-+]?\d+)?$)[-+=@]")
_ROWS_AT_ONCE = 4096


def labels_csv(posterior: Posterior) -> str:
    sureness = map(_digits, doubts(posterior).own.tolist())
    curves = posterior.curves
    columns: dict[str, Iterable[Any]] = {
        "id": curves.ids,
        "cluster": posterior.labels.tolist(),
        "probability": sureness,
    }
    known = [] if curves.known_labels is None else [("label", curves.known_labels)]
    for name, cells in [*known, *curves.metadata.items()]:
        while name in columns:
            name = f"given_{name}"
        columns[name] = cells
    return _csv(list(columns), zip(*columns.values(), strict=True))


def predictions_csv(ids: Sequence[str], probabilities: Tensor) -> str:
    """From `predict_proba`'s (new, cluster + 1). A new cluster is written as −1."""
    known = probabilities.shape[1] - 1
    header = [
        "id",
        "cluster",
        "probability",
        *(f"p_{cluster}" for cluster in range(known)),
        "p_new",
    ]
    best, cluster = probabilities.max(1)
    clusters = cluster.masked_fill(cluster == known, -1).tolist()
    rows = chain.from_iterable(some.tolist() for some in probabilities.split(_ROWS_AT_ONCE))
    parts = zip(ids, clusters, best.tolist(), rows, strict=True)
    return _csv(header, ([name, k, *map(_digits, [top, *row])] for name, k, top, row in parts))


class Doubts(NamedTuple):
    """For each curve (n,): the probability of the cluster that it is labelled with, the likeliest
    other cluster, and the probability of that."""

    own: Tensor
    rival: Tensor
    of_rival: Tensor


@once
def doubts(posterior: Posterior) -> Doubts:
    membership, labels = posterior.membership(), posterior.labels[:, None]
    own = membership.gather(1, labels)[:, 0]
    of_rival, rival = membership.scatter_(1, labels, -1).max(1)
    return Doubts(own, rival, of_rival)


@once
def summarize(posterior: Posterior) -> dict[str, Any]:
    """The content of summary.json, which docs/runs.md describes."""
    curves, ball = posterior.curves, posterior.credible_ball()
    is_drawn, counts = posterior.model.draws_partitions, posterior.traces["n_clusters"]
    return {
        "format_version": FORMAT_VERSION,
        "torchfclust": __version__,
        "n_curves": len(curves),
        "n_points": len(curves.grid),
        "n_missing": curves.n_missing,
        "empty_curves": curves.empty_ids,
        "model": model_to_dict(posterior.model),
        "reason": posterior.reason,
        "chains": len(counts),
        "warmup": posterior.warmup,
        "draws": posterior.n_draws,
        "thinning": posterior.thinning,
        **posterior.sampling._asdict(),
        "n_clusters": posterior.n_clusters,
        "cluster_sizes": posterior.labels.bincount().tolist(),
        "n_clusters_distribution": posterior.n_clusters_distribution() if is_drawn else None,
        "n_clusters_interval": list(count.interval(counts)) if is_drawn else None,
        "n_clusters_note": posterior._count_note if is_drawn else None,
        "labels_note": posterior._labels_note,
        "credible_ball": {
            "level": ball.level,
            "radius": ball.radius,
            "fewest_clusters": ball.upper.n_clusters,
            "most_clusters": ball.lower.n_clusters,
        },
        "means": {name: float(trace.double().mean()) for name, trace in posterior.traces.items()},
        "diagnostics": posterior.diagnostics.to_dict(),
        "by_concentration": None,  # the format has this key whether or not a model fills it
        "known_labels": against_known_labels(posterior),
    } | posterior._own_summary()


def against_known_labels(posterior: Posterior) -> dict[str, Any] | None:
    """Over the curves that have a label: the adjusted Rand index, and for each class, largest
    first, how many of its curves are in each cluster that has any."""
    known = {row: name for row, name in enumerate(posterior.curves.known_labels or ()) if name}
    if len(known) < 2:
        return None
    names = [name for name, _ in Counter(known.values()).most_common()]
    numbers = {name: number for number, name in enumerate(names)}
    classes, clusters = [numbers[name] for name in known.values()], posterior.labels[list(known)]
    counts: dict[str, dict[int, int]] = {name: {} for name in names}
    for (number, cluster), curves in sorted(
        Counter(zip(classes, clusters.tolist(), strict=True)).items()
    ):
        counts[names[number]][cluster] = curves
    ari = float(adjusted_rand(clusters, torch.tensor(classes)))
    return {"n_labelled": len(known), "ari": ari, "counts": counts}


def labels_of_many_csv(
    ids: Mapping[str, Sequence[str]],
    labels: Mapping[str, Tensor],
    probabilities: Mapping[str, Tensor],
) -> str:
    rows = (
        [name, curve, cluster, _digits(probability)]
        for name in labels
        for curve, cluster, probability in zip(
            ids[name], labels[name].tolist(), probabilities[name].tolist(), strict=True
        )
    )
    return _csv(["name", "id", "cluster", "probability"], rows)


def table_csv(table: pd.DataFrame) -> str:
    cells = table.reset_index().astype(object)
    return _csv(list(cells.columns), cells.where(cells.notna(), "").to_numpy().tolist())


def _csv(header: list[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    formulas: dict[str, str] = {}
    writer = csv.writer(text, lineterminator="\n")
    # The plain writer does not quote a lone carriage return, which readers take for a line's end.
    quoting = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    left = chain([header], rows)
    while some := list(islice(left, _ROWS_AT_ONCE)):
        texts = [cell for cell in dict.fromkeys(chain.from_iterable(some)) if isinstance(cell, str)]
        found = {cell: f"'{cell}" for cell in filter(_FORMULA.match, texts)}
        if not found and "\r" not in "".join(texts):
            writer.writerows(some)
            continue
        formulas |= found
        for row in some:
            has_return = any(isinstance(cell, str) and "\r" in cell for cell in row)
            (quoting if has_return else writer).writerow([found.get(cell, cell) for cell in row])
    if formulas:
        notify(
            "a spreadsheet would run these cells as formulas, so the CSV has an apostrophe before "
            f"them: {list_some(list(formulas))}"
        )
    return text.getvalue()


def _digits(probability: float) -> str:
    return f"{probability:.6f}"

"""A posterior as CSV text and as plain values."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from torchfclust import __version__
from torchfclust.data import list_some
from torchfclust.errors import notify
from torchfclust.posterior import Posterior
from torchfclust.runner.config import model_to_dict
from torchfclust.runner.storage import FORMAT_VERSION

# What a spreadsheet would run. A signed number is harmless.
_FORMULA = re.compile(r"\s*(?![-+][\d.]+$)[-+=@]")


def labels_csv(posterior: Posterior) -> str:
    rows = zip(posterior.labels.tolist(), map(_digits, certainty(posterior).tolist()), strict=True)
    return _csv(["cluster", "probability"], posterior.curves.ids, rows)


def predictions_csv(ids: Sequence[str], probabilities: Tensor) -> str:
    """From `predict_proba`'s (new, cluster + 1). A new cluster is written as −1."""
    known = probabilities.shape[1] - 1
    header = ["cluster", "probability", *(f"p_{cluster}" for cluster in range(known)), "p_new"]
    best, cluster = probabilities.max(1)
    clusters = cluster.masked_fill(cluster == known, -1).tolist()
    parts = zip(clusters, best.tolist(), probabilities.tolist(), strict=True)
    return _csv(header, ids, ([k, *map(_digits, [top, *row])] for k, top, row in parts))


def certainty(posterior: Posterior) -> Tensor:
    """(n,) each curve's probability of belonging to the cluster that it is labelled with."""
    return posterior.membership().gather(1, posterior.labels[:, None])[:, 0]


def summarize(posterior: Posterior) -> dict[str, Any]:
    """The content of summary.json, which docs/runs.md describes."""
    curves, ball = posterior.curves, posterior.credible_ball()
    return {
        "format_version": FORMAT_VERSION,
        "torchfclust": __version__,
        "n_curves": len(curves),
        "n_points": len(curves.grid),
        "n_missing": int(curves.values.isnan().count_nonzero()),
        "empty_curves": curves.empty_ids,
        "model": model_to_dict(posterior.model),
        "reason": posterior.reason,
        "chains": len(posterior.traces["n_clusters"]),
        "warmup": posterior.warmup,
        "draws": posterior.n_draws,
        "thinning": posterior.thinning,
        "n_clusters": posterior.n_clusters,
        "cluster_sizes": posterior.labels.bincount().tolist(),
        "n_clusters_distribution": posterior.n_clusters_distribution(),
        "credible_ball": {
            "level": ball.level,
            "radius": ball.radius,
            "fewest_clusters": ball.upper.n_clusters,
            "most_clusters": ball.lower.n_clusters,
        },
        "means": {name: float(trace.double().mean()) for name, trace in posterior.traces.items()},
        "diagnostics": posterior.diagnostics.to_dict(),
    }


def _csv(header: list[str], ids: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    if formulas := [name for name in ids if _FORMULA.match(name)]:
        notify(
            "a spreadsheet would run these ids as formulas, so the CSV has an apostrophe before "
            f"them: {list_some(formulas)}"
        )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # The plain writer does not quote a lone carriage return, which readers take for a line's end.
    quoting = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerow(["id", *header])
    for name, row in zip(ids, rows, strict=True):
        cell = f"'{name}" if _FORMULA.match(name) else name
        (quoting if "\r" in name else writer).writerow([cell, *row])
    return text.getvalue()


def _digits(probability: float) -> str:
    return f"{probability:.6f}"

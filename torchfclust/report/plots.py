"""The figures that every model gets. Their cost does not grow with the number of curves."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform
from torch import Tensor

from torchfclust.data import Curves
from torchfclust.data.tiles import count_gaps
from torchfclust.interface import UnsupportedError, offers
from torchfclust.posterior import Posterior
from torchfclust.posterior.prediction.bands import ClusterCurves
from torchfclust.report.once import once
from torchfclust.report.style import (
    INK,
    WIDTH,
    color,
    keep_distances,
    label_points,
    on_paper,
    panels,
    some,
    title,
)

MOST_CLUSTERS = 24
MOST_CURVES_IN_A_PANEL = 40
MOST_IN_SIMILARITY = 600
MOST_CHAINS = 8
MOST_DOTS = 3000
_MOST_TRACE_POINTS = 1000
_MOST_GAPPY_CURVES = 3
# Bands are drawn for all the gaps at once, which with more than this takes too long.
_MOST_MISSING = 100_000


def figures(posterior: Posterior) -> dict[str, Figure]:
    """The report's figures by name: "clusters", "traces", "similarity", "n_clusters", "map" if the
    curves have places, "gaps" if they have any, and the model's own, which may replace these."""
    posterior = posterior._as_fitted()
    curves, own = posterior.curves, posterior.model.figures(posterior)
    has_few_gaps = isinstance(curves, Curves) and 0 < curves.n_missing <= _MOST_MISSING
    common: dict[str, Callable[[Posterior], Figure] | None] = {
        "clusters": _clusters,
        "traces": _traces,
        "similarity": _similarity,
        "n_clusters": _number_of_clusters,
        "map": None if curves.coords is None else cluster_map,
        "gaps": _gaps if has_few_gaps and offers(posterior._sampler.draw_missing) else None,
    }
    drawn = {name: draw(posterior) for name, draw in common.items() if draw and name not in own}
    return drawn | {name: figure for name, figure in own.items() if figure}


def members(posterior: Posterior, offsets: Tensor | None = None) -> tuple[Figure, list[Axes]]:
    """A panel for each cluster, with some of its curves, less any offsets (n, part)."""
    shown, curves = min(posterior.n_clusters, MOST_CLUSTERS), posterior.curves
    columns = {1: 1, 2: 2, 4: 2, 3: 3, 5: 3, 6: 3, 9: 3}.get(shown, 4)
    figure, grid = panels(shown, columns, height=1.2 + 2.8 / columns, share=True)
    for cluster, axes in enumerate(grid):
        rows, lines = (posterior.labels == cluster).nonzero()[:, 0], []
        for row in some(rows, MOST_CURVES_IN_A_PANEL).tolist():
            x, y = curves.line(row)
            if offsets is not None and isinstance(curves, Curves):
                y = y - offsets[row].repeat_interleave(torch.tensor(curves.parts))
            lines.append(np.column_stack([x, y]))
        tint = INK if offsets is None else color(cluster)
        axes.add_collection(
            LineCollection(
                lines, colors=tint, linewidths=0.5, alpha=0.25 if offsets is None else 0.7
            )
        )
        axes.margins(x=0)
        axes.autoscale_view()
        label_points(axes, curves)
        title(axes, f"Cluster {cluster}: {len(rows):,} curve{'s' * (len(rows) > 1)}")
    return figure, grid


@once
def bands_of(posterior: Posterior) -> ClusterCurves | None:
    with suppress(UnsupportedError):
        return posterior.cluster_curves()
    return None


def _clusters(posterior: Posterior) -> Figure:
    (figure, grid), x = members(posterior), posterior.curves.grid.numpy()
    if (bands := bands_of(posterior)) is None:
        return figure
    for cluster, axes in enumerate(grid):
        tint = color(cluster)
        predictive = bands.predictive_lower[cluster], bands.predictive_upper[cluster]
        axes.fill_between(x, *predictive, color=tint, alpha=0.18, linewidth=0, zorder=0)
        credible = bands.lower[cluster], bands.upper[cluster]
        axes.fill_between(x, *credible, color=tint, alpha=0.5, linewidth=0, zorder=3)
        axes.plot(x, bands.mean[cluster], color=tint, linewidth=1.4, zorder=4)
    return figure


def _similarity(posterior: Posterior) -> Figure:
    rows = some(torch.arange(len(posterior.curves)), MOST_IN_SIMILARITY)
    together, labels = posterior.similarity(rows).numpy(), posterior.labels[rows].numpy()
    order = leaves_list(linkage(squareform(1 - together, checks=False), "average"))
    order = order[np.argsort(labels[order], kind="stable")]
    figure, [axes] = panels(1, 1, height=4.2, width=WIDTH / 2)
    image = axes.imshow(together[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=1)
    clusters, first, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    is_wide = sizes >= len(rows) / 40
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks((first + (sizes - 1) / 2)[is_wide], clusters[is_wide].astype(str))
    axes.spines[:].set_visible(False)
    figure.colorbar(image, shrink=0.8).ax.tick_params(labelsize=8)
    title(axes, "Probability that two curves share a cluster")
    return figure


def _number_of_clusters(posterior: Posterior) -> Figure:
    distribution = posterior.n_clusters_distribution()
    figure, [axes] = panels(1, 1, height=4.2, width=WIDTH / 2)
    axes.bar(list(distribution), list(distribution.values()), color=color(0))
    axes.set_xlim(max(min(distribution) - 2.5, 0.4), max(distribution) + 2.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    title(axes, "Probability of each number of clusters")
    return figure


def _traces(posterior: Posterior) -> Figure:
    figure, grid = panels(len(posterior.traces), 2, height=1.8)
    for axes, (name, trace) in zip(grid, posterior.traces.items(), strict=True):
        sweeps = posterior.warmup + np.linspace(1, posterior.n_draws, trace.shape[1])
        step = 1 + trace.shape[1] // _MOST_TRACE_POINTS
        axes.plot(sweeps[::step], trace[:MOST_CHAINS, ::step].T, linewidth=0.6, alpha=0.7)
        axes.ticklabel_format(axis="y", useOffset=False)
        if not trace.is_floating_point():
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        title(axes, name)
    figure.supxlabel("sweep", fontsize=9)
    return figure


def cluster_map(posterior: Posterior, beside: dict[str, Tensor] | None = None) -> Figure:
    """The curves at their places. `beside` gives a title and values (n,) for each further panel."""
    curves, beside = posterior.curves, beside or {}
    assert curves.coords is not None
    rows = some(torch.arange(len(curves)), MOST_DOTS)
    x, y = on_paper(curves.coords[rows], geographic=curves.geographic).T
    count, size = 1 + len(beside), np.clip(20_000 / len(rows), 4, 50)
    figure, grid = panels(count, count, height=3.8)
    grid[0].scatter(x, y, size, [color(k) for k in posterior.labels[rows].tolist()], linewidths=0)
    title(grid[0], "Clusters")
    for axes, (heading, values) in zip(grid[1:], beside.items(), strict=True):
        dots = axes.scatter(x, y, size, values[rows], cmap="viridis", linewidths=0)
        figure.colorbar(dots, pad=0.01).ax.tick_params(labelsize=8)
        title(axes, heading)
    for axes in grid:
        keep_distances(axes, float(y.nanmean()), geographic=curves.geographic)
    return figure


def _gaps(posterior: Posterior) -> Figure:
    curves = posterior.curves
    missing = count_gaps(curves.values)
    partly = missing.where(missing < len(curves.grid), 0.5)
    rows = partly.argsort(descending=True, stable=True)[
        : min(_MOST_GAPPY_CURVES, int(missing.count_nonzero()))
    ]
    bands = posterior._bands_of_rows(rows.tolist(), 0.95)
    figure, grid = panels(len(rows), len(rows), height=2.4)
    for at, (axes, row) in enumerate(zip(grid, rows.tolist(), strict=True)):
        tint = color(int(posterior.labels[row]))
        axes.fill_between(
            curves.grid, bands.lower[at], bands.upper[at], color=tint, alpha=0.25, linewidth=0
        )
        axes.plot(curves.grid, bands.mean[at], color=tint, linewidth=1)
        axes.plot(*curves.line(row), ".", color=INK, markersize=3)
        label_points(axes, curves)
        title(axes, curves.ids[row][:30])
    return figure

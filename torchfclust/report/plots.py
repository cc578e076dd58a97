"""The figures. Each takes the same time to draw however many curves there are."""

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
from torchfclust.posterior import LocalPosterior, Posterior
from torchfclust.report.kinds import own_drawers
from torchfclust.report.model_plots import estimate_drawers
from torchfclust.report.style import INK, WIDTH, Drawers, color, label_points, panels, some, title
from torchfclust.report.tree_plots import tree_figures

MOST_CLUSTERS = 24
MOST_CURVES_IN_A_PANEL = 40
MOST_IN_SIMILARITY = 600
MOST_CHAINS = 8
_MOST_TRACE_POINTS = 1000


def figures(posterior: Posterior) -> dict[str, Figure]:
    """By name: "clusters", "traces", "similarity", "n_clusters" or "dendrogram", and the
    model's own."""
    drawers: Drawers = {"clusters": _clusters, "traces": _traces}
    of_tree = {}
    if isinstance(posterior, LocalPosterior):
        of_tree = tree_figures(posterior, MOST_IN_SIMILARITY)
    else:
        drawers |= {"similarity": _similarity, "n_clusters": _number_of_clusters}
    if "offset" in posterior.estimates:
        drawers["shapes"] = _shapes
    drawers |= estimate_drawers(posterior) | own_drawers(posterior)
    return {name: draw(posterior) for name, draw in drawers.items() if draw} | of_tree


def _shapes(posterior: Posterior) -> Figure:
    return _members(posterior, posterior.estimates["offset"])[0]


def _members(posterior: Posterior, offsets: Tensor | None = None) -> tuple[Figure, list[Axes]]:
    """A panel for each cluster, with some of its curves, less any offsets (n, part)."""
    shown, curves = min(posterior.n_clusters, MOST_CLUSTERS), posterior.curves
    columns = {1: 1, 2: 2, 4: 2, 3: 3, 5: 3, 6: 3, 9: 3}.get(shown, 4)
    figure, grid = panels(shown, columns, height=1.2 + 2.8 / columns, share=True)
    for cluster, axes in enumerate(grid):
        members, lines = (posterior.labels == cluster).nonzero()[:, 0], []
        for row in some(members, MOST_CURVES_IN_A_PANEL).tolist():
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
        title(axes, f"Cluster {cluster}: {len(members):,} curve{'s' * (len(members) > 1)}")
    return figure, grid


def _clusters(posterior: Posterior) -> Figure:
    (figure, grid), bands = _members(posterior), posterior.cluster_curves()
    x = posterior.curves.grid.numpy()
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

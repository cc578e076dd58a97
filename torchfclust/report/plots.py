"""The figures. Each takes the same time to draw however many curves there are."""

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform
from torch import Tensor

from torchfclust.bases import WaveletBasis
from torchfclust.posterior import Posterior
from torchfclust.posterior.label_arrays import spread
from torchfclust.report.style import INK, WIDTH, color, label_points, panels, title

MOST_CLUSTERS = 24
MOST_CURVES_IN_A_PANEL = 40
MOST_IN_SIMILARITY = 600
MOST_CHAINS = 8
_MOST_TRACE_POINTS = 1000
_MOST_SCORES = 3000
_MOST_SCORE_PANELS = 4


def figures(posterior: Posterior) -> dict[str, Figure]:
    """By name: "clusters", "similarity", "n_clusters" and "traces"; also "inclusion" for a
    `WaveletMixture`, and "scores" and "leverage" for a `SubspaceMixture`."""
    drawn = {
        "clusters": _clusters(posterior),
        "similarity": _similarity(posterior),
        "n_clusters": _number_of_clusters(posterior),
        "traces": _traces(posterior),
    }
    if "scores" in posterior.estimates:
        drawn["scores"] = _scores(posterior)
    for name in ("inclusion", "leverage"):
        if name in posterior.estimates:
            drawn[name] = _by_level_and_position(posterior, name)
    return drawn


def _clusters(posterior: Posterior) -> Figure:
    shown, bands = min(posterior.n_clusters, MOST_CLUSTERS), posterior.cluster_curves()
    columns = {1: 1, 2: 2, 4: 2, 3: 3, 5: 3, 6: 3, 9: 3}.get(shown, 4)
    figure, grid = panels(shown, columns, height=1.2 + 2.8 / columns, share=True)
    x = posterior.curves.grid.numpy()
    for cluster, axes in enumerate(grid):
        members, tint = (posterior.labels == cluster).nonzero()[:, 0], color(cluster)
        values = posterior.curves.values[_some(members, MOST_CURVES_IN_A_PANEL)].numpy()
        lines = [np.column_stack([x, curve]) for curve in values]
        axes.add_collection(LineCollection(lines, colors=INK, linewidths=0.5, alpha=0.25))
        predictive = bands.predictive_lower[cluster], bands.predictive_upper[cluster]
        axes.fill_between(x, *predictive, color=tint, alpha=0.18, linewidth=0, zorder=0)
        credible = bands.lower[cluster], bands.upper[cluster]
        axes.fill_between(x, *credible, color=tint, alpha=0.5, linewidth=0, zorder=3)
        axes.plot(x, bands.mean[cluster], color=tint, linewidth=1.4, zorder=4)
        axes.margins(x=0)
        label_points(axes, posterior.curves)
        title(axes, f"Cluster {cluster}: {len(members):,} curve{'s' * (len(members) > 1)}")
    return figure


def _similarity(posterior: Posterior) -> Figure:
    rows = _some(torch.arange(len(posterior.curves)), MOST_IN_SIMILARITY)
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


def _scores(posterior: Posterior) -> Figure:
    rows = _some(torch.arange(len(posterior.curves)), _MOST_SCORES)
    scores = posterior.estimates["scores"][rows].numpy()
    colors = [color(cluster) for cluster in posterior.labels[rows].tolist()]
    others = range(1, min(scores.shape[1], _MOST_SCORE_PANELS + 1)) or range(1)
    figure, grid = panels(len(others), len(others), height=3.0)
    for axes, other in zip(grid, others, strict=True):
        size = np.clip(3000 / len(rows), 3, 24)
        axes.scatter(scores[:, 0], scores[:, other], size, colors, linewidths=0)
        title(axes, f"Score {other + 1} against score 1")
    return figure


def _by_level_and_position(posterior: Posterior, name: str) -> Figure:
    values, grid = posterior.estimates[name], posterior.curves.grid.numpy()
    top = 1.0 if name == "inclusion" else float(values.max())
    figure, [axes] = panels(1, 1, height=2.6)
    for level, row in enumerate(values.split(WaveletBasis(len(grid)).level_sizes)):
        edges = np.interp(np.linspace(0, len(grid) - 1, len(row) + 1), np.arange(len(grid)), grid)
        band = [level - 0.45, level + 0.45]
        image = axes.pcolormesh(edges, band, row[None].numpy(), cmap="Blues", vmin=0, vmax=top)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.invert_yaxis()
    axes.set_ylabel("level, coarse to fine", fontsize=9)
    label_points(axes, posterior.curves)
    figure.colorbar(image, pad=0.01).ax.tick_params(labelsize=8)
    title(axes, f"{name.capitalize()} of the wavelet coefficients")
    return figure


def _some(rows: Tensor, most: int) -> Tensor:
    return rows[torch.from_numpy(spread(len(rows), most))]

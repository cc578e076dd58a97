"""The figures of a posterior whose curves tie coefficient by coefficient."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.cluster.hierarchy import leaves_list
from torch import Tensor

from torchfclust.models.local.posterior import LocalPosterior
from torchfclust.report.coefficients import by_level_and_position, of_coefficients
from torchfclust.report.plots import MOST_IN_SIMILARITY
from torchfclust.report.style import INK, Figures, color, panels, some, title

_MOST_LEAVES_NAMED = 60
_LONGEST_NAME = 18


def figures(posterior: LocalPosterior) -> Figures:
    order = torch.from_numpy(leaves_list(posterior.tree.numpy())).long()
    heading = "Number of distinct values of each coefficient"
    return {
        "n_clusters": None,
        "inclusion": of_coefficients(posterior, "inclusion", top=1.0),
        "dendrogram": _dendrogram(posterior, order),
        "similarity": _heat_map(posterior, some(order, MOST_IN_SIMILARITY)),
        "similarity_by_level": _heat_maps_by_level(posterior, some(order, MOST_IN_SIMILARITY // 3)),
        "distinct": by_level_and_position(posterior, posterior.estimates["distinct"], heading),
    }


def _dendrogram(posterior: LocalPosterior, order: Tensor) -> Figure:
    """SciPy's `dendrogram` recurses, and so fails on the deep trees that many equal curves give."""
    n, tree, cluster = len(order), posterior.tree.numpy(), posterior.labels.tolist()
    x, y = np.empty(2 * n - 1), np.append(np.zeros(n), tree[:, 2])
    x[order], links = np.arange(n), []
    for node, (left, right) in enumerate(tree[:, :2].astype(int), n):
        x[node] = (x[left] + x[right]) / 2
        cluster.append(cluster[left] if cluster[left] == cluster[right] else -1)
        links.append(np.stack([x[[left, left, right, right]], y[[left, node, node, right]]], 1))
    tints = [INK if k < 0 else color(k) for k in cluster[n:]]
    figure, [axes] = panels(1, 1, height=3.6)
    axes.add_collection(LineCollection(links, colors=tints, linewidths=1.2 if n < 200 else 0.6))
    axes.scatter(x[:n], y[:n], 12, [color(k) for k in cluster[:n]], marker="s", linewidths=0)
    axes.margins(x=0.01)
    named = order.tolist() if n <= _MOST_LEAVES_NAMED else []
    names = [posterior.curves.ids[row][:_LONGEST_NAME] for row in named]
    axes.set_xticks(range(len(names)), names, rotation=90, parse_math=False)
    title(axes, "Ward's tree")
    return figure


def _heat_map(posterior: LocalPosterior, rows: Tensor) -> Figure:
    figure, [axes] = panels(1, 1, height=4.6)
    _show(axes, posterior.similarity(rows))
    title(axes, "Share of coefficients on which two curves tie")
    return figure


def _heat_maps_by_level(posterior: LocalPosterior, rows: Tensor) -> Figure:
    levels = int(posterior.estimates["level"].max()) + 1
    figure, grid = panels(levels, 4, height=2.1)
    for level, axes in enumerate(grid):
        _show(axes, posterior.similarity(rows, level))
        title(axes, f"Level {level}")
    return figure


def _show(axes: Axes, similarity: Tensor) -> None:
    """The colours span the pairs' own range, which can be narrow."""
    pairs = similarity[~torch.eye(len(similarity), dtype=torch.bool)]
    low, high = np.quantile(pairs.numpy(), [0, 0.99])
    image = axes.imshow(similarity.numpy(), cmap="Blues", vmin=min(low, high - 0.01), vmax=high)
    axes.set_axis_off()
    bar = axes.figure.colorbar(image, ax=axes, shrink=0.8, ticks=MaxNLocator(4))
    bar.ax.tick_params(labelsize=8)

"""The figures of a graph: its links as a heat map, and as edges."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from torchfclust.models.graph.posterior import GraphPosterior
from torchfclust.report.style import INK, WIDTH, Figures, color, panels, shortened, some, title

_MOST_VERTICES, _MOST_NAMED, _LONGEST_NAME = 600, 100, 16
_EDGES_A_VERTEX, _MOST_EDGES = 3, 900
_POSITIVE, _NEGATIVE = "#b2182b", "#2166ac"
_ALONE = "#b4b9c0"


def figures(posterior: GraphPosterior) -> Figures:
    own = {"links": _heat_map(posterior), "graph": _graph(posterior)}
    return {"clusters": None, "gaps": None, "scores": _components(posterior), **own}


def _heat_map(posterior: GraphPosterior) -> Figure:
    rows, links = _sorted_links(posterior)
    figure, [axes] = panels(1, 1, height=0.85 * WIDTH)
    # One very strong link should not wash out the rest.
    top = float(links.abs().amax(1).quantile(0.9))
    image = axes.imshow(links.numpy(), cmap="RdBu_r", vmin=-top, vmax=top)
    sizes = posterior.labels[rows].unique_consecutive(return_counts=True)[1]
    for first, size in zip((sizes.cumsum(0) - sizes).tolist(), sizes.tolist(), strict=True):
        corner = (first - 0.5, first - 0.5)
        axes.add_patch(Rectangle(corner, size, size, fill=False, color=INK, linewidth=0.8))
    names = _names(posterior, rows)
    text: dict[str, Any] = {"fontsize": min(8, 450 / len(rows)), "parse_math": False}
    axes.set_xticks(range(len(names)), names, rotation=90, **text)
    axes.set_yticks(range(len(names)), names, **text)
    axes.spines[:].set_visible(False)
    figure.colorbar(image, shrink=0.6, extend="both").ax.tick_params(labelsize=8)
    title(axes, "Partial correlations")
    return figure


def _graph(posterior: GraphPosterior) -> Figure:
    rows, links = _sorted_links(posterior)
    angles = torch.arange(len(rows)) * (2 * np.pi / len(rows))
    places = torch.stack([angles.cos(), angles.sin()], 1)
    pairs = torch.triu_indices(len(rows), len(rows), 1)
    strongest = links[*pairs].abs().argsort()[-min(_EDGES_A_VERTEX * len(rows), _MOST_EDGES) :]
    first, second = pairs[:, strongest]
    edges = links[first, second]

    # Arcs that bend inwards keep the edges between neighbours apart from the circle.
    start, end, along = places[first, None], places[second, None], torch.linspace(0, 1, 24)[:, None]
    bend = (start + end) / 2 * (0.85 - 0.6 * (start - end).norm(dim=2, keepdim=True)).clamp(min=0)
    arcs = start.lerp(bend, along).lerp(bend.lerp(end, along), along)
    figure, [axes] = panels(1, 1, height=0.8 * WIDTH)
    colors = [_POSITIVE if edge > 0 else _NEGATIVE for edge in edges.tolist()]
    widths = (0.2 + 2 * edges.abs() / edges.abs().max().clamp(min=1e-9)).tolist()
    lines = LineCollection(list(arcs.numpy()), colors=colors, linewidths=widths, alpha=0.55)
    axes.add_collection(lines)
    _draw_vertices(axes, posterior, rows, places)
    for name, angle, place in zip(_names(posterior, rows), angles.rad2deg(), places, strict=False):
        is_left = bool(place[0] < 0)
        axes.annotate(
            name,
            (1.04 * place).tolist(),
            rotation=float(angle) + 180 * is_left,
            rotation_mode="anchor",
            ha="right" if is_left else "left",
            va="center",
            fontsize=8,
            parse_math=False,
        )
    axes.set(xlim=(-1.35, 1.35), ylim=(-1.35, 1.35), aspect=1)
    axes.set_axis_off()
    title(axes, f"The {len(edges):,} strongest links")
    return figure


def _components(posterior: GraphPosterior) -> Figure:
    scores, rows = posterior.estimates["scores"], torch.arange(len(posterior.curves))
    others = scores.shape[1] - 1
    figure, grid = panels(others, others, height=4.2)
    for other, axes in enumerate(grid, 1):
        _draw_vertices(axes, posterior, rows, scores[:, [0, other]])
        title(axes, f"Principal component {other + 1} against component 1")
    return figure


def _draw_vertices(axes: Axes, posterior: GraphPosterior, rows: Tensor, places: Tensor) -> None:
    sizes = posterior.labels.bincount()
    colors = [color(k) if sizes[k] > 1 else _ALONE for k in posterior.labels[rows].tolist()]
    x, y = places.numpy().T
    axes.scatter(x, y, np.clip(4000 / len(rows), 6, 60), colors, linewidths=0, zorder=3)


def _sorted_links(posterior: GraphPosterior) -> tuple[Tensor, Tensor]:
    """Rows in the order of their clusters, and their partial correlations with no diagonal."""
    rows = some(posterior.labels.argsort(stable=True), _MOST_VERTICES)
    return rows, posterior.partial_correlations()[rows[:, None], rows].fill_diagonal_(0)


def _names(posterior: GraphPosterior, rows: Tensor) -> list[str]:
    """Empty, where there are too many to read."""
    names = [posterior.curves.ids[row] for row in rows.tolist()] * (len(rows) <= _MOST_NAMED)
    return shortened(names, _LONGEST_NAME)

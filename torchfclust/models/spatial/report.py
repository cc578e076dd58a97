"""The figures of a spatial partition: the map, the uncertainty of its borders, and the effects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.sparse.csgraph import shortest_path

from torchfclust.models.spatial.posterior import Effects, SpatialPosterior
from torchfclust.models.spatial.regions.graph import adjacency
from torchfclust.report.style import (
    INK,
    Figures,
    color,
    keep_distances,
    label_points,
    on_paper,
    panels,
    title,
)

_MOST_REGIONS, _MOST_TERMS = 20, 20
_LANDMARKS = 50
_FAINTEST_BOUNDARY = 0.01


def figures(posterior: SpatialPosterior) -> Figures:
    own: Figures = {"map": _map(posterior), "variation": _variation(posterior)}
    if posterior.curves.covariate_names:
        effects = posterior.effects()
        own["effects"] = _effects(posterior, effects)
        own["stretches"] = _stretches(posterior, effects)
    return own


def _map(posterior: SpatialPosterior) -> Figure:
    figure, (regions, doubt) = panels(2, 2, height=4.6)
    places, labels = _places(posterior), posterior.labels.numpy()
    _dots(regions, posterior, places, [color(label) for label in labels])
    for label in range(min(posterior.n_clusters, _MOST_REGIONS)):
        own = places[labels == label]
        x, y = own[np.linalg.norm(own - own.mean(0), axis=1).argmin()]
        box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0}
        regions.text(x, y, str(label), ha="center", va="center", fontsize=8, bbox=box)
    title(regions, "Regions")

    _dots(doubt, posterior, places, "#d0d4d9", shrink=0.15)
    probability = posterior.boundary_probability().numpy()
    shown = probability > _FAINTEST_BOUNDARY
    ends = places[posterior.edges.numpy()[shown]]
    # Each edge is turned a quarter about its middle, so that the turned edges join into borders.
    across = (ends[:, 1] - ends[:, 0])[:, ::-1] * [-0.5, 0.5]
    borders = ends.mean(1)[:, None] + across[:, None] * [[-1], [1]]
    lines = LineCollection(list(borders), array=probability[shown], cmap="magma_r", linewidths=2)
    lines.set_clim(0, 1)
    doubt.add_collection(lines, autolim=False)
    figure.colorbar(lines, ax=doubt, pad=0.01, shrink=0.8).ax.tick_params(labelsize=8)
    title(doubt, "Probability of a boundary")
    return figure


def _variation(posterior: SpatialPosterior) -> Figure:
    headings = {
        "noise": "Noise",
        "spatial_share": "Random effects' share",
        "dependence": "Their dependence",
    }
    figure, grid = panels(3, 3, height=2.9)
    places = _places(posterior)
    for axes, (name, heading) in zip(grid, headings.items(), strict=True):
        _dots(axes, posterior, places, posterior.estimates[name].numpy(), shrink=0.35)
        axes.collections[0].set_clim(0, None if name == "noise" else 1)
        figure.colorbar(axes.collections[0], pad=0.01, shrink=0.8).ax.tick_params(labelsize=8)
        title(axes, heading)
    return figure


def _effects(posterior: SpatialPosterior, effects: Effects) -> Figure:
    x = posterior.curves.grid.numpy()
    names = effects.terms[1 : 1 + _MOST_TERMS]
    figure, grid = panels(len(names), 1 + (len(names) > 4), height=2.2)
    for term, (axes, name) in enumerate(zip(grid, names, strict=True), 1):
        for cluster in range(min(posterior.n_clusters, _MOST_REGIONS)):
            band = effects.lower[cluster, term], effects.upper[cluster, term]
            axes.fill_between(x, *band, color=color(cluster), alpha=0.15, linewidth=0)
            axes.plot(x, effects.mean[cluster, term], color=color(cluster), linewidth=1.1)
        axes.axhline(0, color=INK, linewidth=0.6)
        axes.margins(x=0)
        label_points(axes, posterior.curves)
        title(axes, f"Effect of {name}")
    return figure


def _stretches(posterior: SpatialPosterior, effects: Effects) -> Figure:
    x = posterior.curves.grid.numpy()
    signs = ((effects.lower > 0).int() - (effects.upper < 0).int())[:_MOST_REGIONS]
    names, rows = effects.terms[1 : 1 + _MOST_TERMS], np.arange(len(signs))
    figure, grid = panels(len(names), min(len(names), 3), height=0.9 + 0.16 * len(rows))
    for term, (axes, name) in enumerate(zip(grid, names, strict=True), 1):
        edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        bounds = np.arange(len(rows) + 1) - 0.5
        axes.pcolormesh(edges, bounds, signs[:, term], cmap="RdBu_r", vmin=-1.3, vmax=1.3)
        axes.set_yticks(rows)
        axes.invert_yaxis()
        label_points(axes, posterior.curves)
        title(axes, name)
    figure.supylabel("region", fontsize=9)
    return figure


def _dots(
    axes: Axes,
    posterior: SpatialPosterior,
    places: np.ndarray,
    colors: list[str] | str | np.ndarray,
    shrink: float = 1.0,
) -> None:
    size = shrink * min(50_000 / len(places), 200)
    axes.scatter(places[:, 0], places[:, 1], s=size, c=colors, linewidths=0)
    keep_distances(axes, places[:, 1].mean(), geographic=posterior.curves.geographic)
    if posterior.curves.coords is None:
        axes.set_axis_off()


def _places(posterior: SpatialPosterior) -> np.ndarray:
    """(n, 2) to draw. Sites with no coordinates are laid out by their steps from some landmarks."""
    curves, n = posterior.curves, len(posterior.curves)
    if curves.coords is not None and curves.coords.isfinite().all():
        return on_paper(curves.coords, geographic=curves.geographic).numpy()
    graph = adjacency(n, posterior.edges)
    landmarks = np.linspace(0, n - 1, _LANDMARKS).astype(int)
    squared = shortest_path(graph, directed=False, indices=landmarks).T ** 2
    centered = squared - squared.mean(0) - squared.mean(1, keepdims=True) + squared.mean()
    vectors, values, _ = np.linalg.svd(centered, full_matrices=False)
    return vectors[:, :2] * values[:2] ** 0.5

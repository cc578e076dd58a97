"""The figures of what a model estimates. Each is drawn if the posterior has its estimate."""

from functools import partial

import numpy as np
import torch
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchfclust.data import Curves
from torchfclust.data.tiles import count_gaps
from torchfclust.posterior import Posterior
from torchfclust.report.style import (
    INK,
    Drawers,
    color,
    keep_distances,
    label_points,
    on_paper,
    panels,
    some,
    title,
)

_MOST_SCORES = 3000
_MOST_SCORE_PANELS = 4
_MOST_GAPPY_CURVES = 3
# Bands come for all the gaps at once, which past this would cost more than the picture is worth.
_MOST_MISSING = 100_000


def estimate_drawers(posterior: Posterior) -> Drawers:
    estimates, curves = posterior.estimates, posterior.curves
    by_estimate: Drawers = {
        "inclusion": partial(_of_coefficients, name="inclusion", top=1.0),
        "leverage": partial(_of_coefficients, name="leverage", top=None),
        "scores": _scores,
        "slab_scale": _slab_scale,
        "spread": _spread,
        "normality": _normality,
    }
    drawers = {name: draw for name, draw in by_estimate.items() if name in estimates}
    if curves.coords is not None:
        drawers["map"] = _map
    has_few_gaps = isinstance(curves, Curves) and 0 < curves.n_missing <= _MOST_MISSING
    if has_few_gaps and "scores" not in estimates:
        drawers["gaps"] = _gaps
    return drawers


def _of_coefficients(posterior: Posterior, name: str, top: float | None) -> Figure:
    heading = f"{name.capitalize()} of the wavelet coefficients"
    return by_level_and_position(posterior, posterior.estimates[name], heading, top)


def _scores(posterior: Posterior) -> Figure:
    rows = some(torch.arange(len(posterior.curves)), _MOST_SCORES)
    scores = posterior.estimates["scores"][rows].numpy()
    colors = [color(cluster) for cluster in posterior.labels[rows].tolist()]
    others = range(1, min(scores.shape[1], _MOST_SCORE_PANELS + 1)) or range(1)
    figure, grid = panels(len(others), len(others), height=3.0)
    for axes, other in zip(grid, others, strict=True):
        size = np.clip(3000 / len(rows), 3, 24)
        axes.scatter(scores[:, 0], scores[:, other], size, colors, linewidths=0)
        title(axes, f"Score {other + 1} against score 1")
    return figure


def by_level_and_position(
    posterior: Posterior, values: Tensor, heading: str, top: float | None = None
) -> Figure:
    """A box for each coefficient, whose colour runs from 0 to `top` or else the largest value."""
    level, span = (posterior.estimates[key].numpy() for key in ("level", "span"))
    grid = posterior.curves.grid.numpy()
    x = np.interp(span, np.linspace(0, len(grid), len(grid)), grid)[:, [0, 1, 1, 0]]
    y = level[:, None] + [-0.45, -0.45, 0.45, 0.45]
    boxes = PolyCollection(
        list(np.stack([x, y], -1)), array=values.numpy(), cmap="Blues", antialiased=False
    )
    boxes.set_clim(0, top or float(values.max()))
    figure, [axes] = panels(1, 1, height=2.6)
    axes.add_collection(boxes)
    axes.set(xlim=grid[[0, -1]], ylim=(y.max(), y.min()))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylabel("level, coarse to fine", fontsize=9)
    label_points(axes, posterior.curves)
    figure.colorbar(boxes, ax=axes, pad=0.01).ax.tick_params(labelsize=8)
    title(axes, heading)
    return figure


def _slab_scale(posterior: Posterior) -> Figure:
    figure, [axes] = panels(1, 1, height=2.0)
    axes.plot(posterior.estimates["slab_scale"].log10(), "o-", color=color(0))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    title(axes, "Slab scale by level, as a power of ten")
    return figure


def _spread(posterior: Posterior) -> Figure:
    figure, [axes] = panels(1, 1, height=2.2)
    axes.plot(posterior.curves.grid, posterior.estimates["spread"], color=color(0))
    knots = posterior.estimates["knots"]
    axes.plot(knots, 0 * knots, "|", color=INK, markersize=12)
    label_points(axes, posterior.curves)
    title(axes, "Spread within a cluster")
    return figure


def _normality(posterior: Posterior) -> Figure:
    p_values = posterior.estimates["normality"].numpy()
    p_values = p_values[~np.isnan(p_values)]
    figure, [axes] = panels(1, 1, height=2.2)
    axes.hist(p_values, bins=20, range=(0, 1), color=color(0))
    axes.axhline(len(p_values) / 20, color=INK, linewidth=0.8, linestyle="--")
    title(axes, f"Residual check: p is below 0.05 for {(p_values < 0.05).mean():.0%} of the curves")
    return figure


def _map(posterior: Posterior) -> Figure:
    curves = posterior.curves
    assert curves.coords is not None
    rows, offset = (
        some(torch.arange(len(curves)), _MOST_SCORES),
        posterior.estimates.get("spatial_offset"),
    )
    x, y = on_paper(curves.coords[rows], geographic=curves.geographic).T
    count, size = 1 + (offset is not None), np.clip(20_000 / len(rows), 4, 50)
    figure, grid = panels(count, count, height=3.8)
    grid[0].scatter(x, y, size, [color(k) for k in posterior.labels[rows].tolist()], linewidths=0)
    title(grid[0], "Clusters")
    if offset is not None:
        dots = grid[1].scatter(x, y, size, offset[rows].mean(1), cmap="viridis", linewidths=0)
        figure.colorbar(dots, pad=0.01).ax.tick_params(labelsize=8)
        title(grid[1], "Spatial offset")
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

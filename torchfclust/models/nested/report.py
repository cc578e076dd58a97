"""The figures of a nested mixture: fitted curves, and the whole distribution of y at each x."""

import itertools

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchfclust.data import Profiles
from torchfclust.models.nested.posterior import NestedPosterior
from torchfclust.report.style import INK, Figures, color, label_points, panels, some, title

_MOST_FITS = 6
_MOST_DENSITIES = 4
_MOST_SPREADS = 10
_MOST_POINTS = 5000
_MOST_COLUMNS = 4
_DENSITY_STEPS = 60


def figures(posterior: NestedPosterior) -> Figures:
    curves = posterior.curves
    left_out: Figures = dict.fromkeys(["similarity", "n_clusters"] * (len(curves) == 1))
    if isinstance(curves, Profiles) and curves.is_multivariate:
        return left_out | {"clusters": None, "pairs": _pairs(posterior)}
    return left_out | {
        "fits": _fits(posterior),
        "density": _density(posterior),
        "deviation": _deviation(posterior),
    }


def _fits(posterior: NestedPosterior) -> Figure:
    """A few curves, taken from the largest clusters in turn."""
    curves, labels = posterior.curves, posterior.labels
    by_cluster = [(labels == k).nonzero()[:_MOST_FITS, 0].tolist() for k in range(_MOST_FITS)]
    in_turn = itertools.chain.from_iterable(itertools.zip_longest(*by_cluster))
    rows = [row for row in in_turn if row is not None][:_MOST_FITS]
    bands = posterior.mean_function(of=rows)
    figure, grid = panels(len(rows), min(len(rows), 3), height=2.4)
    for place, (axes, row) in enumerate(zip(grid, rows, strict=True)):
        tint, seen = color(int(labels[row])), _covered(posterior, torch.tensor([row]))
        lower, mean, upper = (part[place, seen] for part in (bands.lower, bands.mean, bands.upper))
        axes.fill_between(curves.grid[seen], lower, upper, color=tint, alpha=0.4, linewidth=0)
        axes.plot(curves.grid[seen], mean, color=tint, linewidth=1.2)
        axes.plot(*curves.line(row), ".", color=INK, markersize=3)
        label_points(axes, curves)
        title(axes, f"{curves.ids[row][:24]}, in cluster {int(labels[row])}")
    return figure


def _density(posterior: NestedPosterior) -> Figure:
    values, x = posterior.curves.values, posterior.curves.grid
    low, high = map(float, values[~values.isnan()].aminmax())
    margin = 0.05 * (high - low) or 0.01 * max(abs(low), 1.0)
    y = torch.linspace(low - margin, high + margin, _DENSITY_STEPS, dtype=torch.float64)
    at = some(x, _DENSITY_STEPS)
    densities = posterior.conditional_density(y, at, of="clusters")[:_MOST_DENSITIES]
    figure, grid = panels(len(densities), len(densities), height=2.6, share=True)
    for cluster, (axes, density) in enumerate(zip(grid, densities, strict=True)):
        shades = density / density.amax(1, keepdim=True).clamp(min=1e-300)
        axes.pcolormesh(at.numpy(), y.numpy(), shades.T.numpy(), cmap="Blues", vmin=0, vmax=1)
        label_points(axes, posterior.curves)
        title(axes, f"Cluster {cluster}")
    return figure


def _deviation(posterior: NestedPosterior) -> Figure:
    figure, [axes] = panels(1, 1, height=2.4)
    _draw_by_cluster(axes, posterior, posterior.variance_function(of="clusters").mean.sqrt())
    axes.set_ylim(bottom=0)
    label_points(axes, posterior.curves)
    title(axes, "Standard deviation of y at each x")
    return figure


def _pairs(posterior: NestedPosterior) -> Figure:
    """Each response against each predictor."""
    curves = posterior.curves
    assert isinstance(curves, Profiles)
    rows = some(torch.arange(len(curves.x)), _MOST_POINTS)
    x, y = (side[rows].view(len(rows), -1) for side in (curves.x, curves.y))
    colors = [color(cluster) for cluster in posterior.labels[curves.curve[rows]].tolist()]
    means = posterior.mean_function(of="clusters").mean if x.shape[1] == 1 else None
    pairs = list(itertools.product(range(y.shape[1]), range(x.shape[1])))
    figure, grid = panels(len(pairs), min(len(pairs), _MOST_COLUMNS), height=3.0)
    for axes, (response, predictor) in zip(grid, pairs, strict=True):
        size = np.clip(5000 / len(rows), 2, 16)
        axes.scatter(x[:, predictor], y[:, response], size, colors, linewidths=0, alpha=0.6)
        if means is not None:
            _draw_by_cluster(axes, posterior, means[..., response], width=1.4)
        title(axes, f"Response {response + 1} against predictor {predictor + 1}")
    return figure


def _draw_by_cluster(
    axes: Axes, posterior: NestedPosterior, lines: Tensor, width: float = 1.5
) -> None:
    for cluster, line in enumerate(lines[:_MOST_SPREADS]):
        seen = _covered(posterior, (posterior.labels == cluster).nonzero()[:, 0])
        axes.plot(posterior.curves.grid[seen], line[seen], color=color(cluster), linewidth=width)


def _covered(posterior: NestedPosterior, rows: Tensor) -> Tensor:
    """(m,) the part of the grid that these curves span, and one step beyond each end."""
    curves, grid = posterior.curves, posterior.curves.grid
    x = curves.x[torch.isin(curves.curve, rows)] if isinstance(curves, Profiles) else grid
    first, last = torch.searchsorted(grid, torch.stack(x.aminmax()))
    steps = torch.arange(len(grid))
    return (steps >= first - 1) & (steps <= last)

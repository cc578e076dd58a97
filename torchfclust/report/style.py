"""What the figures have in common."""

import math

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchfclust.data import Curves, Data
from torchfclust.posterior.label_arrays import spread

Figures = dict[str, Figure | None]
"""A model's own, by name. None leaves a common figure out."""

WIDTH = 10.0
INK = "#30353b"

_PAIRS = [to_hex(color) for color in colormaps["tab20"](np.arange(20))]
_COLORS = _PAIRS[0::2] + _PAIRS[1::2]
_NAMED_TICKS = 4
_LONGEST_TICK = 14


def color(cluster: int) -> str:
    return _COLORS[cluster % len(_COLORS)]


def panels(
    count: int, columns: int, height: float, width: float = WIDTH, share: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure outside pyplot, so that a script's own figures and backend are left alone."""
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(width, rows * height), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, sharey=share).flat)
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    for unused in grid[count:]:
        unused.remove()
    return figure, grid[:count]


def some(rows: Tensor, most: int) -> Tensor:
    """Evenly spread, so that a figure costs the same however many curves there are."""
    return rows[torch.from_numpy(spread(len(rows), most))]


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10, color=INK, parse_math=False)


def shortened(names: list[str], longest: int) -> list[str]:
    return [name if len(name) <= longest else f"{name[: longest - 1]}…" for name in names]


def on_paper(coords: Tensor, *, geographic: bool) -> Tensor:
    """(n, 2) across and up."""
    return torch.nn.functional.pad(coords, (0, 1))[:, [1, 0] if geographic else [0, 1]]


def keep_distances(axes: Axes, middle: float, *, geographic: bool) -> None:
    """On a globe, they are true at the latitude `middle`."""
    squeeze = max(math.cos(math.radians(middle)), 0.1) if geographic else 1
    axes.set_aspect(1 / squeeze, "datalim")


def label_points(axes: Axes, curves: Data) -> None:
    """Put the columns' names along the horizontal axis, unless they are just the grid."""
    if not isinstance(curves, Curves):
        return
    for seam in np.cumsum(curves.parts)[:-1]:
        axes.axvline(
            float(curves.grid[seam - 1 : seam + 1].mean()), color=INK, linewidth=0.8, linestyle=":"
        )
    try:
        is_grid = np.allclose([float(name) for name in curves.columns], curves.grid.numpy())
    except ValueError:
        is_grid = False
    if is_grid:
        axes.xaxis.set_major_locator(MaxNLocator(_NAMED_TICKS + 1))
        return
    at = np.unique(np.linspace(0, len(curves.grid) - 1, _NAMED_TICKS).round().astype(int))
    names = [curves.columns[column] for column in at]
    short = shortened(names, _LONGEST_TICK)
    axes.set_xticks(curves.grid.numpy()[at], short, parse_math=False, rotation=20, ha="right")

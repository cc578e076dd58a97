"""Figures of wavelet coefficients, for a posterior that estimates their "level" and "span"."""

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchfclust.posterior import Posterior
from torchfclust.report.style import label_points, panels, title


def of_coefficients(posterior: Posterior, name: str, top: float | None = None) -> Figure:
    heading = f"{name.capitalize()} of the wavelet coefficients"
    return by_level_and_position(posterior, posterior.estimates[name], heading, top)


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

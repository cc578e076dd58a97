"""The spline mixture's figure."""

from torchfclust.posterior import Posterior
from torchfclust.report.style import INK, Figures, color, label_points, panels, title


def figures(posterior: Posterior) -> Figures:
    figure, [axes] = panels(1, 1, height=2.2)
    axes.plot(posterior.curves.grid, posterior.estimates["spread"], color=color(0))
    knots = posterior.estimates["knots"]
    axes.plot(knots, 0 * knots, "|", color=INK, markersize=12)
    label_points(axes, posterior.curves)
    title(axes, "Spread within a cluster")
    return {"spread": figure}

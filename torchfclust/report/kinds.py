"""The figures that a kind of posterior adds to the usual ones, or draws in their place."""

from collections.abc import Callable
from typing import Any

from torchfclust.posterior import GraphPosterior, NestedPosterior, Posterior, SpatialPosterior
from torchfclust.report import graph_plots, nested_plots, spatial_plots
from torchfclust.report.style import Drawers

_BY_KIND: dict[type[Posterior], Callable[[Any], Drawers]] = {
    NestedPosterior: nested_plots.drawers,
    GraphPosterior: graph_plots.drawers,
    SpatialPosterior: spatial_plots.drawers,
}


def own_drawers(posterior: Posterior) -> Drawers:
    own = _BY_KIND.get(type(posterior))
    return own(posterior) if own else {}

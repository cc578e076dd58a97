"""Draws in, summaries and diagnostics out. Of models it knows only their interface."""

from torchfclust.posterior.diagnostics import Diagnostics
from torchfclust.posterior.graph import GraphPosterior
from torchfclust.posterior.kinds import posterior_type
from torchfclust.posterior.local import LocalPosterior
from torchfclust.posterior.nested import NestedPosterior
from torchfclust.posterior.result import Posterior
from torchfclust.posterior.samples import Samples
from torchfclust.posterior.spatial import SpatialPosterior

__all__ = [
    "Diagnostics",
    "GraphPosterior",
    "LocalPosterior",
    "NestedPosterior",
    "Posterior",
    "Samples",
    "SpatialPosterior",
    "posterior_type",
]

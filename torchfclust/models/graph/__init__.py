"""Groups of interacting variables, in a Gaussian graphical model."""

from torchfclust.models.graph.model import GraphPartition
from torchfclust.models.graph.posterior import GraphPosterior

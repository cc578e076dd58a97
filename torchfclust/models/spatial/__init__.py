"""Contiguous regions whose curves respond alike to covariates (Zhang, Lim, Maiti and Kato)."""

from torchfclust.models.spatial.model import SpatialPartition
from torchfclust.models.spatial.posterior import SpatialPosterior

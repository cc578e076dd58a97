"""A mixture of splines with an effect for each curve (James and Sugar 2003)."""

from torchfclust.models.spline.model import SplineMixture

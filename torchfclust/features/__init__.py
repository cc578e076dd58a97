"""Features of complete curves (n, m): batched, differentiable, and on the curves' own device."""

from torchfclust.features.scattering import scattering
from torchfclust.features.thresholds import filter_quantiles, threshold_shares

__all__ = ["filter_quantiles", "scattering", "threshold_shares"]

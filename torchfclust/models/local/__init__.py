"""Suarez and Ghosal's mixture: a Dirichlet process for each wavelet coefficient."""

from torchfclust.models.local.model import LocalFeatureMixture
from torchfclust.models.local.posterior import LocalPosterior

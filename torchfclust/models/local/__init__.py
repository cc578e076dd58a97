"""Suarez and Ghosal's mixture: a Dirichlet process for each wavelet coefficient."""

from torchfclust.models.local.model import LocalFeatureMixture

__all__ = ["LocalFeatureMixture"]

"""Gaussian clusters, each with its own covariance, in a few leading directions."""

from torchfclust.models.subspace.model import SubspaceMixture

"""The prior of a cluster's mean and covariance, as the preliminary groups set it.

A cluster is expected to have the groups' pooled covariance. Real classes are seldom Gaussian,
though, and Gaussians that fit them closely would cut each into pieces: the more curves, the more
pieces. So unless the groups are seen to be Gaussian, clusters are expected to be rounder than they
are, and wider by a factor that grows with the number of curves.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfclust.models.empirical.groups import Groups

MEAN_PRECISION = 0.4
# The widening is this for so many curves or fewer, and grows as the square root of their number.
_WIDENING, _CURVES = 1.5, 150
# The covariance of Gaussian groups weighs as much as this many curves for each score.
_WEIGHT_IF_GAUSSIAN = 4


class ClusterPrior(NamedTuple):
    """κ, ν and Ψ (d, d), for scores that have variance 1 over all the curves.

    κ is in proportion to the clusters' variance, so that their means spread as widely however tight
    they are.
    """

    mean_precision: float
    degrees: float
    scale: Tensor

    @classmethod
    def of_gaussian(cls, groups: Groups) -> "ClusterPrior":
        """Clusters are expected to have the groups' covariance."""
        covariance, d = torch.from_numpy(groups.covariance), len(groups.covariance)
        # The harmonic mean lets the means reach as far as they lie in the tightest direction.
        variance, weight = d / float(covariance.inverse().trace()), _WEIGHT_IF_GAUSSIAN * d + 1
        return cls(MEAN_PRECISION * variance, weight + d + 1, weight * covariance)

    @classmethod
    def widened(cls, groups: Groups, n: int, *, as_wide_as_all: bool = False) -> "ClusterPrior":
        """For n curves: halfway from the groups' covariance to that of a sphere, and then wider.

        The sphere has the volume of a group, or else of all the curves.
        """
        covariance, d = torch.from_numpy(groups.covariance), len(groups.covariance)
        variance = float((covariance.logdet() / d).exp())
        rounder = (covariance + (1 if as_wide_as_all else variance) * torch.eye(d)) / 2
        widening = _WIDENING * max(n / _CURVES, 1) ** 0.5
        return cls(MEAN_PRECISION * variance, 2 * d + 2, (d + 1) * widening * rounder)

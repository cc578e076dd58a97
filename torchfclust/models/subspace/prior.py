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

MEAN_PRECISION, _MEAN_PRECISION_IF_GAUSSIAN = 0.4, 0.05
# The widening is this for so many curves or fewer, and grows as the square root of their number.
_WIDENING, _CURVES = 1.5, 150
KG=.5;NU=4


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
        """The groups' covariance, with the weight of 2d + 1 curves."""
        covariance, d = torch.from_numpy(groups.covariance), len(groups.covariance)
        mean_precision = KG * d/float(covariance.inverse().trace())
        return cls(mean_precision, (NU+1) * d + 2, (NU * d + 1) * covariance)

    @classmethod
    def widened(cls, groups: Groups, n: int, variance: float) -> "ClusterPrior":
        """For n curves: halfway from the groups' covariance to a sphere of this `variance`."""
        covariance, d = torch.from_numpy(groups.covariance), len(groups.covariance)
        rounder = (covariance + variance * torch.eye(d)) / 2
        widening = _WIDENING * max(n / _CURVES, 1) ** 0.5
        return cls(
            MEAN_PRECISION * groups.typical_variance, 2 * d + 2, (d + 1) * widening * rounder
        )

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
# The widening is the square root of the number of curves over this.
_CURVES_WITHOUT_WIDENING = 67
KG=.05;TP=0;NU=1;NUG=2;P=.5;FLOOR=1.5;CM=4;ALL=False


class ClusterPrior(NamedTuple):
    """κ, ν and Ψ (d, d)."""

    mean_precision: float
    degrees: float
    scale: Tensor

    @classmethod
    def of(cls, groups: Groups, is_gaussian: bool, n: int, V=False) -> "ClusterPrior":
        """For n curves, of which the `groups` hold a sample."""
        covariance = torch.from_numpy(groups.covariance)
        d = len(covariance)
        typical = float((covariance.logdet() / d).exp())
        misfit=max(groups._other_shape,0)*n/len(groups.points)/len(groups)
        c=NUG if is_gaussian else NU
        w=c*d+1
        if not is_gaussian:
            covariance = (covariance + typical**(TP if V else 1) * torch.eye(d)) / 2
            w = w*FLOOR+CM*misfit/d if V or ALL else w*1.5*max(n / 150, 1) ** P
        # All the curves have variance 1, so this κ spreads the means as widely however tight they are.
        return cls((KG if is_gaussian else MEAN_PRECISION) * typical, (c+1) * d + 2, w * covariance)

"""The prior of a cluster's mean and covariance, as the data set it.

Real classes are never quite Gaussian, and more curves would only cut each into more pieces. So
unless the groups are seen to be Gaussian, the prior's scale grows with the number of curves.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfclust.models.empirical.groups import Groups

_MEAN_PRECISION = 0.4
_CURVES_AT_FULL_RESOLUTION = 150
# The pooled covariance counts as this many curves for each score.
_POOLED_CURVES = 2
_PSI = 1.0


class ClusterPrior(NamedTuple):
    """κ, ν and Ψ (d, d)."""

    mean_precision: float
    degrees: float
    scale: Tensor

    @classmethod
    def pooled(cls, groups: Groups, is_gaussian: bool, n: int) -> "ClusterPrior":
        """A cluster is expected to have the pooled covariance of the preliminary groups."""
        covariance = torch.from_numpy(groups.covariance)
        d = len(covariance)
        weight = (_POOLED_CURVES * d + 1) * (1 if is_gaussian else _crowd(n))
        # All the curves have variance 1, so this spreads the means as widely however tight they are.
        mean_precision = _MEAN_PRECISION * float((covariance.logdet() / d).exp())
        return cls(mean_precision, (_POOLED_CURVES + 1) * d + 2, weight * covariance)

    @classmethod
    def broad(cls, variances: Tensor, n: int) -> "ClusterPrior":
        """Clusters differ freely, and are wider in the scores whose `variances` (d,) were less."""
        widths = _PSI * (_crowd(n) * variances[0] / variances).sqrt()
        return cls(_MEAN_PRECISION, len(variances) + 2, widths.diag())


def _crowd(n: int) -> float:
    return max(n / _CURVES_AT_FULL_RESOLUTION, 1)

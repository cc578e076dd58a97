"""How many directions the subspace has, and which.

Real classes are not Gaussian, and every direction gives the mixture more to split them by. So the
subspace starts small, and grows only to keep apart groups that the preliminary fit has found.
"""

import torch
from torch import Tensor

from torchfclust.models.empirical.groups import Groups, closest_pair
from torchfclust.models.empirical.preliminary import PreliminaryFit

FEWEST_LEADING, MOST_LEADING = 3, 4
_ENOUGH_VARIANCE = 0.7
_HEAVIEST_TAILS = 1.6
_FEWEST_GROUPED = 0.95
# Directions are added until every two groups keep this share of their gap, capped at a wide one.
_KEPT_SHARE, _WIDE_GAP = 0.85, 7.0


def leading_rank(preliminary: PreliminaryFit) -> int:
    variances = preliminary.factors.variances
    share = variances[:FEWEST_LEADING].sum() / preliminary.complete.var(0, correction=0).sum()
    return min(MOST_LEADING if share < _ENOUGH_VARIANCE else FEWEST_LEADING, len(variances))


def gaussian_groups(preliminary: PreliminaryFit, leading: int) -> Groups | None:
    """The preliminary groups, if they hold nearly all the curves and look like one Gaussian each.

    Other gaps are often those of a thin sample of a curved cloud.
    """
    found = preliminary.groups
    if found.points.shape[1] < leading:  # too few curves to have searched the leading directions
        return None
    is_grouped = found.is_sizeable[found.labels]
    if found.is_sizeable.sum() < 2 or is_grouped.double().mean() < _FEWEST_GROUPED:
        return None
    groups = Groups(found.points[is_grouped], found.labels[is_grouped])
    return groups if groups.tail_weight() < _HEAVIEST_TAILS else None


def separating_axes(groups: Groups, leading: int) -> Tensor:
    """Orthonormal axes (searched, d): the leading ones, then discriminants as they are needed."""
    searched, wanted = groups.points.shape[1], groups.gaps().clamp(max=_WIDE_GAP)
    axes = torch.eye(searched, dtype=torch.float64)[:, :leading]
    while axes.shape[1] < searched:
        kept = Groups(groups.points @ axes, groups.labels).gaps() / wanted
        if kept.min() > _KEPT_SHARE:
            break
        new = groups.discriminant(*closest_pair(kept))
        axes = torch.cat([axes, torch.linalg.qr(torch.cat([axes, new[:, None]], 1)).Q[:, -1:]], 1)
    return axes

"""Groups of curves with clear gaps between them, found without sampling.

Start from too many groups. Reassign the points under the groups' pooled covariance, merge the
closest two, and go on until every two are far apart. Halves of one Gaussian are 2.7 standard
deviations apart and halves of a uniform 3.5, so a cloud with no gaps ends as one group.
"""

import torch
from scipy.cluster.hierarchy import fcluster, linkage
from torch import Tensor

from torchfclust.kernels.linalg import cholesky, invert_lower

CLEAR_GAP = 5.5
"""In standard deviations."""

_MOST_STARTING_GROUPS = 40
_REASSIGNMENTS = 3
_RIDGE = 1e-4
_FEWEST_MEMBERS, _SMALLEST_SHARE = 3, 0.01


class Groups:
    """Labelled points (n, d), seen in the metric of their pooled covariance."""

    def __init__(self, points: Tensor, labels: Tensor) -> None:
        self.points = points
        _, self.labels, sizes = labels.unique(return_inverse=True, return_counts=True)
        self.sizes = sizes.double()
        means = self._total(points) / self.sizes[:, None]
        residuals = points - means[self.labels]
        self._degrees = max(len(points) - len(sizes), 1)
        ridge = _RIDGE * torch.eye(points.shape[1])
        self.covariance = residuals.T @ residuals / self._degrees + ridge
        self._whiten = invert_lower(cholesky(self.covariance)).T
        self._means, self._residuals = means @ self._whiten, residuals @ self._whiten

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def is_sizeable(self) -> Tensor:
        """(group,)"""
        return self.sizes >= max(_FEWEST_MEMBERS, _SMALLEST_SHARE * len(self.points))

    def gaps(self) -> Tensor:
        """(group, group) distances in standard deviations, less what overfitting adds to them.

        The deviation is the pooled one or, if that is larger, the two groups' own.
        """
        d, apart = self.points.shape[1], torch.cdist(self._means, self._means).square()
        by_chance = d * (1 / self.sizes + 1 / self.sizes[:, None])
        unbiased = apart * max(self._degrees - d - 1, 0) / self._degrees - by_chance
        toward = self._residuals @ self._means.T
        along = (toward - toward.gather(1, self.labels[:, None])).square()
        own = ((self._total(along) / apart.clamp(min=1e-12) + 1) / self.sizes[:, None]).sqrt()
        deviation = ((own + own.T) / 2).clamp(min=1)
        return (unbiased.clamp(min=0).sqrt() / deviation).fill_diagonal_(torch.inf)

    def discriminant(self, one: int, other: int) -> Tensor:
        """The direction (d,) that best tells two groups apart."""
        return self._whiten @ (self._means[one] - self._means[other])

    def tail_weight(self) -> float:
        """The spread of the squared distances from the means, over that of like Gaussians."""
        squares = self._residuals.square().sum(1)
        return float(squares.var() / squares.mean().square() * self.points.shape[1] / 2)

    def reassigned(self) -> "Groups":
        nearest = torch.cdist(self.points @ self._whiten, self._means).argmin(1)
        return Groups(self.points, nearest)

    def _total(self, by_point: Tensor) -> Tensor:
        return by_point.new_zeros(len(self), by_point.shape[1]).index_add_(0, self.labels, by_point)


def clear_groups(scores: Tensor, variances: Tensor) -> Groups:
    """Of unit-variance principal scores (n, d): the best of three starts, which give the
    directions their own `variances` (d,), equal ones, and something between."""
    found = [_merge_until_clear(scores, scores * variances**power) for power in (0.5, 0.25, 0)]
    return max(found, key=lambda groups: int(groups.is_sizeable.sum()))


def closest_pair(distances: Tensor) -> tuple[int, int]:
    return divmod(int(distances.argmin()), len(distances))


def _merge_until_clear(points: Tensor, start: Tensor) -> Groups:
    count = min(max(len(points) // 4, 2), _MOST_STARTING_GROUPS)
    labels = torch.from_numpy(fcluster(linkage(start.numpy(), "ward"), count, "maxclust")).long()
    while True:
        groups = Groups(points, labels)
        for _ in range(_REASSIGNMENTS):
            groups = groups.reassigned()
        gaps = groups.gaps()
        if gaps.min() >= CLEAR_GAP:
            return groups
        one, other = closest_pair(gaps)
        labels = groups.labels.masked_fill(groups.labels == other, one)

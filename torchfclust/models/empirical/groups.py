"""Groups of curves with clear gaps between them, found without sampling.

Start from too many groups. Reassign the points under the groups' pooled covariance, merge the
closest two, and go on until every two are far apart. Halves of one Gaussian are 2.7 standard
deviations apart and halves of a uniform 3.5, so a cloud with no gaps ends as one group.
"""

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist
from torch import Tensor

# Two groups are clearly apart at this many standard deviations.
_CLEAR_GAP = 5.5
_MOST_STARTING_GROUPS = 40
_REASSIGNMENTS = 3
_RIDGE = 1e-4
_FEWEST_MEMBERS, _SMALLEST_SHARE = 3, 0.01


class Groups:
    """Labelled points (n, d), seen in the metric of their pooled covariance.

    A search builds hundreds of these. They are small, so NumPy's lower overhead decides its time.
    """

    def __init__(self, points: Tensor, labels: Tensor) -> None:
        self.points, self._points = points, points.numpy()
        sizes = np.bincount(labels.numpy())
        self._labels, self._sizes = ((sizes > 0).cumsum() - 1)[labels.numpy()], sizes[sizes > 0]
        self._members = np.zeros((len(self), len(points)))
        self._members[self._labels, np.arange(len(points))] = 1
        means = self._members @ self._points / self._sizes[:, None]
        self._residuals = self._points - means.take(self._labels, axis=0)
        self._degrees = max(len(points) - len(self), 1)
        ridge = _RIDGE * np.eye(points.shape[1])
        covariance = self._residuals.T @ self._residuals / self._degrees + ridge
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._means = means @ self._whiten
        self.labels, self.covariance = torch.from_numpy(self._labels), torch.from_numpy(covariance)

    def __len__(self) -> int:
        return len(self._sizes)

    @property
    def is_sizeable(self) -> Tensor:
        """(group,) which are large enough not to be taken for outliers."""
        fewest = max(_FEWEST_MEMBERS, _SMALLEST_SHARE * len(self.points))
        return torch.from_numpy(self._sizes >= fewest)

    def gaps(self) -> Tensor:
        """(group, group) distances in standard deviations, less what overfitting adds to them.

        The deviation is the pooled one or, if that is larger, the two groups' own.
        """
        d, apart = self._points.shape[1], cdist(self._means, self._means, "sqeuclidean")
        by_chance = d * (1 / self._sizes + 1 / self._sizes[:, None])
        unbiased = apart * max(self._degrees - d - 1, 0) / self._degrees - by_chance
        along = self._residuals @ (self._whiten @ self._means.T)
        along -= np.take_along_axis(along, self._labels[:, None], 1)
        scatter = self._members @ np.square(along, out=along)
        own = np.sqrt((scatter / apart.clip(min=1e-12) + 1) / self._sizes[:, None])
        gaps = np.sqrt(unbiased.clip(min=0)) / ((own + own.T) / 2).clip(min=1)
        return torch.from_numpy(gaps).fill_diagonal_(torch.inf)

    def discriminant(self, one: int, other: int) -> Tensor:
        """The direction (d,) that best tells two groups apart."""
        return torch.from_numpy(self._whiten @ (self._means[one] - self._means[other]))

    def tail_weight(self) -> float:
        """The spread of the squared distances from the means, over that of Gaussian groups."""
        squares = torch.from_numpy(self._residuals @ self._whiten).square().sum(1)
        return float(squares.var() / squares.mean().square() * self.points.shape[1] / 2)

    def reassigned(self) -> "Groups":
        """With each point in the nearest group; these very groups, if none moves."""
        closeness = self._points @ (self._whiten @ self._means.T)
        closeness -= np.square(self._means).sum(1) / 2
        nearest = closeness.argmax(1)
        is_settled = np.array_equal(nearest, self._labels)
        return self if is_settled else Groups(self.points, torch.from_numpy(nearest))


def clear_groups(scores: Tensor, variances: Tensor) -> Groups:
    """The groups among unit-variance principal scores (n, d), as the best of three searches.

    Their starts weigh the directions by their own `variances` (d,), equally, and in between.
    """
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
            before, groups = groups, groups.reassigned()
            if groups is before:
                break
        gaps = groups.gaps()
        if gaps.min() >= _CLEAR_GAP:
            return groups
        one, other = closest_pair(gaps)
        labels = groups.labels.masked_fill(groups.labels == other, one)

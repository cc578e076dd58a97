"""Groups of points, found without sampling: a Gaussian mixture with one covariance, chosen by BIC.

Start from too many groups. Fit them by EM, merge the two that are cheapest to merge, and go on. A
skewed or heavy-tailed cloud would be cut into slices that way, so each partition also gets credit
for the best other shape that its groups could have.
"""

from functools import cached_property

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist
from scipy.special import entr
from torch import Tensor

from torchfclust.models.empirical.shapes import Gains, gains_over_gaussian

# A search starts this many groups above the plainest cut, and ends this many below the best.
_SURPLUS = 16
# Noise of this size keeps every covariance of unit-variance points invertible.
_JITTER = 0.01
_MOST_STEPS, _TOLERANCE = 30, 1e-3


class Groups:
    """Points (n, d) and their shares (n, group) in groups that have one covariance.

    A search builds hundreds of these. They are small, so NumPy's lower overhead decides its time.
    """

    def __init__(self, points: np.ndarray, shares: np.ndarray) -> None:
        self.points, self.shares = points, shares[:, shares.sum(0) > 0.5]
        self.sizes = self.shares.sum(0)
        self._means = self.shares.T @ points / self.sizes[:, None]
        scatter = (
            points.T * self.shares.sum(1)
        ) @ points - self._means.T * self.sizes @ self._means
        self.covariance = scatter / max(len(points) - len(self), 1)
        values, axes = np.linalg.eigh(self.covariance)
        values = values.clip(min=_JITTER**2)
        self.covariance, self._log_volume = axes * values @ axes.T, np.log(values).sum()
        self._whiten = np.linalg.inv(np.linalg.cholesky(self.covariance)).T

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def labels(self) -> Tensor:
        return torch.from_numpy(self.shares.argmax(1))

    @property
    def is_gaussian(self) -> bool:
        """Whether Gaussians, with any covariances, suit the groups better than other tails do."""
        return self._gains.of_tails <= max(self._gains.of_covariances, 0)

    @property
    def are_clear(self) -> bool:
        """Whether they gain more than slices of one cloud do: a nat for each point."""
        return bool(self.score - self.joined().score > len(self.points))

    @property
    def fits(self) -> bool:
        """Whether no other shape suits the groups better than their one Gaussian."""
        return max(self._gains) <= 0

    @property
    def score(self) -> float:
        """The log likelihood under the best shape, less BIC's price for the parameters."""
        parameters = len(self) * (self.points.shape[1] + 1)
        return self._fit[0] - self._price * parameters + max(*self._gains, 0)

    @property
    def gain(self) -> float:
        """The score over that of one Gaussian, which is comparable between sets of scores."""
        one = self.joined()
        return self.score - one.score + max(*one._gains, 0)

    def among(self, scores: Tensor) -> "Groups":
        """The same groups, seen in other scores (n, d) of the same curves."""
        return Groups(_jittered(scores), self.shares)

    def joined(self) -> "Groups":
        return Groups(self.points, np.ones((len(self.points), 1)))

    def telling_rank(self) -> int:
        """How many of the leading coordinates pay, by BIC, for what they tell the groups apart."""
        total, within = (np.linalg.cholesky(g.covariance).diagonal() for g in (self.joined(), self))
        gains = len(self.points) * np.log(total / within) - self._price * (len(self) - 1)
        return int(np.append(0, gains.cumsum()).argmax())

    def settled(self) -> "Groups":
        """After EM."""
        groups = self
        for _ in range(_MOST_STEPS):
            before, groups = groups, Groups(self.points, groups._fit[1])
            if abs(groups._fit[0] - before._fit[0]) < _TOLERANCE * len(self.points):
                break
        return groups

    def merged(self) -> "Groups":
        """With the group joined to its nearest that loses the least likelihood by it."""
        n, sizes, means = len(self.points), self.sizes, self._means @ self._whiten
        ward = cdist(means, means, "sqeuclidean") / (1 / sizes + 1 / sizes[:, None])
        np.fill_diagonal(ward, np.inf)
        nearest = ward.argmin(1)

        def entropy(shares: np.ndarray) -> np.ndarray:
            return entr(shares).sum(0) - n * entr(shares.sum(0) / n)

        apart, together = entropy(self.shares), entropy(self.shares + self.shares[:, nearest])
        losses = n / 2 * np.log1p(ward.min(1) / n) + apart + apart[nearest] - together
        shares, one = self.shares.copy(), losses.argmin()
        shares[:, nearest[one]] += shares[:, one]
        return Groups(self.points, np.delete(shares, one, 1))

    @property
    def _price(self) -> float:
        """Of a parameter, with the usual correction for a small sample."""
        n, d = self.points.shape
        return np.log(n) / 2 * n / max(n - len(self) - d, 1)

    @cached_property
    def _fit(self) -> tuple[float, np.ndarray]:
        """The log likelihood, and the shares that it implies."""
        n, means = len(self.points), self._means @ self._whiten
        logs = np.log(self.sizes / n) - cdist(self.points @ self._whiten, means, "sqeuclidean") / 2
        peak = logs.max(1, keepdims=True)
        shares = np.exp((logs - peak).clip(min=-50))
        total = shares.sum(1, keepdims=True)
        return (peak + np.log(total)).sum() - n / 2 * self._log_volume, shares / total

    @cached_property
    def _gains(self) -> Gains:
        # The likeliest labels would cut off the tails of groups that overlap, so they are drawn.
        uniform = np.random.default_rng(2**31 + 1).random((len(self.points), 1))
        labels = (self.shares.cumsum(1)[:, :-1] < uniform).sum(1)
        return gains_over_gaussian(self.points @ self._whiten, labels, self._price)


def find_groups(scores: Tensor, variances: Tensor) -> Groups:
    """The groups among unit-variance scores (n, d), as the best of two searches.

    Their starts weigh the scores by their own `variances` (d,), and equally.
    """
    points = _jittered(scores)
    found = [Groups(points, np.ones((len(points), 1)))]
    for weights in (variances.sqrt().numpy(), 1):
        found.append(_best_merger(_start(points, points * weights)))
    return max(found, key=lambda groups: groups.score)


def _jittered(scores: Tensor) -> np.ndarray:
    # The seed is not the commonest, with which the curves themselves may have been simulated.
    return scores.numpy() + _JITTER * np.random.default_rng(2**31).normal(size=scores.shape)


def _start(points: np.ndarray, weighted: np.ndarray) -> Groups:
    """Ward's tree, cut somewhat below the largest relative jump in its heights."""
    tree, n = linkage(weighted, "ward"), len(points)
    heights = tree[::-1, 2][: n // 2]
    plainest = 2 + int((heights[:-1] / heights[1:]).argmax()) if len(heights) > 1 else 1
    labels = fcluster(tree, max(plainest, min(plainest + _SURPLUS, n // 4)), "maxclust") - 1
    return Groups(points, np.eye(labels.max() + 1)[labels])


def _best_merger(groups: Groups) -> Groups:
    best = groups = groups.settled()
    while len(groups) > max(len(best) - _SURPLUS, 2):
        groups = groups.merged().settled()
        best = max(best, groups, key=lambda each: each.score)
    return best

"""How far from a point estimate the posterior reaches (Wade and Ghahramani, 2018)."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchfclust.checks import fraction
from torchfclust.posterior.partitions import Loss, by_size, count_clusters, distance_for

# Distances that are equal on paper can differ in their last digits.
TIE_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Bound:
    """A draw at an extreme of the ball: its (n,) labels, numbered by size, and its distance."""

    labels: Tensor
    n_clusters: int
    distance: float


@dataclass(frozen=True, eq=False)
class CredibleBall:
    """The smallest ball around an estimate that holds at least `level` of the draws.

    Attributes:
        radius: in bits for "vi", and as a share of the pairs of curves for "binder".
        coverage: the share of draws in the ball, which ties can lift above `level`.
        horizontal: the draw in the ball that is farthest from the estimate.
        upper: the farthest of the draws in the ball with the fewest clusters.
        lower: the farthest of the draws in the ball with the most clusters.
    """

    level: float
    loss: Loss
    radius: float
    coverage: float
    horizontal: Bound
    upper: Bound
    lower: Bound


def credible_ball(
    estimate: Tensor, draws: Tensor, level: float = 0.95, loss: Loss = "vi"
) -> CredibleBall:
    """Find the ball around an (n,) estimate from all of (draw, n) or (chain, draw, n) draws.

    Where several draws tie for a bound, the first is given.
    """
    level = fraction("level", level, allow_one=True)
    distance = distance_for(loss)(estimate, draws).flatten()
    n_clusters = count_clusters(draws).flatten()
    labels = draws.reshape(len(distance), -1)
    n_needed = max(1, math.ceil(round(level * len(distance), 6)))  # 0.07 * 100 exceeds 7
    radius = float(distance.kthvalue(n_needed).values)
    inside = distance <= radius + TIE_TOLERANCE

    def farthest(eligible: Tensor) -> Bound:
        reach = distance[eligible].max() - TIE_TOLERANCE
        draw = int((eligible & (distance >= reach)).nonzero()[0])
        return Bound(by_size(labels[draw]), int(n_clusters[draw]), float(distance[draw]))

    return CredibleBall(
        level=level,
        loss=loss,
        radius=radius,
        coverage=int(inside.sum()) / len(inside),
        horizontal=farthest(inside),
        upper=farthest(inside & (n_clusters == n_clusters[inside].min())),
        lower=farthest(inside & (n_clusters == n_clusters[inside].max())),
    )

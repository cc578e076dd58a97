import pytest
import torch

from torchfclust.errors import InputError
from torchfclust.posterior.estimate.credible_ball import credible_ball

ESTIMATE = [0, 0, 0, 0, 1, 1, 1, 1]
HALF_SPLIT = [0, 0, 0, 0, 1, 1, 2, 2]  # 0.5 bits away
OTHER_THREE = [0, 0, 0, 0, 1, 1, 1, 2]  # 0.41 bits
MERGED = [0] * 8  # 1 bit
CROSSED = [0, 1] * 4  # 2 bits
DRAWS = 5 + torch.tensor(
    [ESTIMATE] * 7 + [OTHER_THREE] * 43 + [HALF_SPLIT] * 40 + [MERGED] * 4 + [CROSSED] * 6
)


def test_bounds_are_the_farthest_the_coarsest_and_the_finest_draws():
    ball = credible_ball(torch.tensor(ESTIMATE), DRAWS.reshape(4, 25, 8))
    assert (ball.radius, ball.coverage) == (2, 1)
    assert ball.horizontal.labels.tolist() == CROSSED
    assert (ball.upper.labels.tolist(), ball.upper.n_clusters) == (MERGED, 1)
    assert (ball.lower.labels.tolist(), ball.lower.distance) == (HALF_SPLIT, 0.5)


@pytest.mark.parametrize(("level", "radius"), [(0.07, 0), (0.9, 0.5), (0.94, 1), (1, 2)])
def test_the_radius_is_the_least_that_reaches_the_level(level, radius):
    assert credible_ball(torch.tensor(ESTIMATE), DRAWS, level).radius == radius


def test_draws_outside_the_ball_are_not_bounds():
    ball = credible_ball(torch.tensor(ESTIMATE), DRAWS, level=0.9, loss="binder")
    assert ball.radius == pytest.approx(4 / 28)
    assert ball.upper.labels.tolist() == ESTIMATE


@pytest.mark.parametrize("level", [0, 95, float("nan"), "high"])
def test_a_bad_level_is_named(level):
    with pytest.raises(InputError, match="level"):
        credible_ball(torch.tensor(ESTIMATE), DRAWS, level)

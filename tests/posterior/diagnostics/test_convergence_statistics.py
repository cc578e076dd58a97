import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from torchfclust.errors import InputError
from torchfclust.posterior.diagnostics.convergence import (
    effective_sample_size,
    nested_rhat,
    rank_rhat,
)


def autoregression(shape, correlation=0.0):
    return lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:More chains")
@pytest.mark.parametrize("shape", [(4, 500), (3, 101), (16, 12), (50, 5)])
@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.7, 0.99])
@pytest.mark.parametrize("transform", [np.exp, np.round])
def test_rhat_and_ess_match_arviz(shape, correlation, transform):
    arviz = pytest.importorskip("arviz")
    trace = transform(autoregression(shape, correlation))
    assert rank_rhat(torch.from_numpy(trace)) == pytest.approx(arviz.rhat(trace))
    assert effective_sample_size(torch.from_numpy(trace)) == pytest.approx(arviz.ess(trace))


def test_nested_rhat_matches_a_worked_example_with_unequal_groups():
    trace = torch.tensor([[0, 2], [6, 10], [2, 4]])
    between, within = (8 - 2) ** 2 / 2, ((2 + 2) + (0 + 8)) / 2
    expected = math.sqrt(1 + between / within)
    assert nested_rhat(trace, torch.tensor([7, 3, 7])) == pytest.approx(expected)


def test_nested_rhat_sees_the_start_in_one_draw_of_many_chains():
    trace, groups = torch.from_numpy(autoregression((2000, 1))), torch.arange(2000) % 3
    assert nested_rhat(trace, groups) < 1.01
    assert nested_rhat(trace + groups[:, None], groups) > 1.3


def test_constant_chains_agree_only_at_one_value():
    groups, equal = torch.tensor([0, 0, 1, 1]), torch.full((4, 30), 0.1, dtype=torch.float64)
    assert rank_rhat(equal) == nested_rhat(equal, groups) == 1
    assert effective_sample_size(equal) == 120
    apart = equal + groups[:, None]
    assert rank_rhat(apart) == nested_rhat(apart, groups) == math.inf
    assert effective_sample_size(apart) < 10


def test_too_little_or_non_finite_input_gives_nan():
    trace, groups = torch.from_numpy(autoregression((4, 30))), torch.arange(4)
    assert math.isnan(rank_rhat(trace[:1]))
    assert math.isnan(rank_rhat(trace[:, :3]))
    assert math.isnan(effective_sample_size(trace[:, :3]))
    assert math.isnan(nested_rhat(trace, 0 * groups))
    assert math.isnan(nested_rhat(trace[:, :1], groups))
    trace[1, 5] = math.inf
    assert math.isnan(rank_rhat(trace))
    assert math.isnan(nested_rhat(trace, groups))
    assert math.isnan(effective_sample_size(trace))


def test_bad_shapes_are_named():
    with pytest.raises(InputError, match="chain, draw"):
        rank_rhat(torch.zeros(5))
    with pytest.raises(InputError, match="4 chains need one group each"):
        nested_rhat(torch.zeros(4, 9), torch.arange(3))

import importlib
from functools import cache

import numpy as np
import pytest
import torch

from torchfclust.errors import InputError
from torchfclust.posterior.estimate.search import expected_loss, point_estimate
from torchfclust.posterior.partitions import adjusted_rand, by_size, distance_for

LOSSES = ["vi", "binder"]


@cache
def all_partitions(n):
    partitions = [[0]]
    for _ in range(n - 1):
        partitions = [[*p, label] for p in partitions for label in range(max(p) + 2)]
    return torch.tensor(partitions)


def noisy_copies(truth, n_draws, noise, seed=0):
    rng = np.random.default_rng(seed)
    shape, n_slots = (n_draws, len(truth)), int(truth.max()) + 2
    draws = np.where(rng.random(shape) < noise, rng.integers(n_slots, size=shape), truth)
    return torch.from_numpy(np.stack([3 * rng.permutation(n_slots)[draw] for draw in draws]))


def two_modes(seed, n=7):
    rng = np.random.default_rng(seed)
    modes = [noisy_copies(rng.integers(3, size=n), size, 0.2, seed) for size in (7, 5)]
    return torch.cat([*modes, modes[0][:2]])


def losses_of_all_partitions(draws, loss):
    partitions = all_partitions(draws.shape[1])
    return torch.stack([distance_for(loss)(draw, partitions) for draw in draws]).mean(dim=0)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("seed", range(12))
def test_finds_the_optimum_over_all_partitions(loss, seed):
    draws = two_modes(seed)
    found = expected_loss(point_estimate(draws, loss), draws, loss)
    assert found == pytest.approx(float(losses_of_all_partitions(draws, loss).min()))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("k", range(1, 8))
def test_finds_the_optimum_with_a_given_number_of_clusters(loss, k):
    draws = two_modes(seed=k)
    estimate = point_estimate(draws, loss, n_clusters=k)
    best = losses_of_all_partitions(draws, loss)[all_partitions(7).amax(dim=1) == k - 1].min()
    assert len(estimate.unique()) == k
    assert expected_loss(estimate, draws, loss) == pytest.approx(float(best))


@pytest.mark.parametrize("loss", LOSSES)
def test_beats_every_draw_when_each_has_mistakes(loss):
    truth = torch.arange(120) % 4
    draws = noisy_copies(truth, 40, noise=0.12)
    estimate = point_estimate(draws.reshape(4, 10, 120).short(), loss)
    assert torch.equal(estimate, by_size(truth))
    best_draw = min(expected_loss(draw, draws, loss) for draw in draws)
    assert expected_loss(estimate, draws, loss) < best_draw


def test_splits_clusters_that_every_draw_merges_in_some_way():
    truth = torch.arange(60) % 6
    pairs = torch.combinations(torch.arange(6))
    draws = torch.stack([torch.where(truth == a, b, truth) for a, b in pairs])
    assert torch.equal(point_estimate(draws), truth)


def test_repeated_draws_count_every_time():
    common, rare = torch.arange(12) % 2, torch.arange(12) // 4
    assert torch.equal(point_estimate(torch.stack([rare, *[common] * 3])), common)
    assert torch.equal(point_estimate(torch.stack([common, *[rare] * 3])), rare)


def test_the_last_word_goes_to_all_the_draws(monkeypatch):
    module = importlib.import_module("torchfclust.posterior.estimate.search")
    monkeypatch.setattr(module, "SEARCH_DRAWS", 16)
    draws = noisy_copies(torch.arange(90) % 3, 400, noise=0.3)
    assert torch.equal(point_estimate(draws, "binder"), torch.arange(90) % 3)


def test_parts_identical_curves_only_to_fill_the_clusters_asked_for():
    draw = torch.tensor([[5] * 6 + [2] * 3])
    assert point_estimate(draw).bincount().tolist() == [6, 3]
    assert point_estimate(draw, n_clusters=3).bincount().tolist() == [6, 2, 1]
    assert point_estimate(draw, n_clusters=9).tolist() == list(range(9))


@pytest.mark.parametrize(("n", "k"), [(2, 2), (300, 260), (50_000, 3)])
def test_extreme_sizes_leave_the_global_random_state_alone(n, k):
    truth = torch.arange(n) % k
    draws, state = noisy_copies(truth, 20, noise=0.01), torch.get_rng_state()
    assert adjusted_rand(point_estimate(draws), truth) == 1
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_clusters": 0}, "whole number of at least 1"),
        ({"n_clusters": 8}, "from 1 to the 7 curves"),
        ({"n_clusters": 2.5}, "whole number"),
        ({"loss": "rand"}, "'vi' or 'binder'"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        point_estimate(two_modes(0), **options)

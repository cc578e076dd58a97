import numpy as np
import pytest
import torch

from torchfclust.errors import InputError
from torchfclust.posterior import label_arrays
from torchfclust.posterior.estimate.membership import match_clusters, membership

ESTIMATE = torch.tensor([0] * 30 + [1] * 20 + [2] * 10)


def copies(n_draws=100):
    return ESTIMATE.repeat(n_draws, 1)


def switch_labels(draws):
    rng = np.random.default_rng(0)
    return torch.stack([torch.from_numpy(rng.permutation(90))[draw] for draw in draws]).short()


def test_a_curve_with_no_data_gets_the_shares_and_leaves_the_rest_certain():
    draws = copies(60)
    draws[:, 0] = ESTIMATE
    probability = membership(ESTIMATE, switch_labels(draws).reshape(3, 20, 60))
    torch.testing.assert_close(probability[0], torch.tensor([3, 2, 1]) / 6)
    torch.testing.assert_close(probability[1:], torch.eye(3)[ESTIMATE[1:]])


def test_clusters_that_half_the_draws_merge_are_not_certain():
    draws = copies()
    draws[:50, 30:50] = 0
    probability = membership(ESTIMATE, switch_labels(draws))
    expected = torch.tensor([[0.8, 0.2, 0], [0.3, 0.7, 0], [0, 0, 1]])
    torch.testing.assert_close(probability, expected[ESTIMATE])


def test_a_singleton_is_about_as_probable_as_it_is_frequent():
    draws = copies()
    draws[:55, 0] = 3
    assert membership(draws[0], switch_labels(draws))[0, 3] == pytest.approx(0.55 + 0.45 / 30)


def test_a_curve_that_is_often_alone_is_not_certain_of_its_cluster():
    draws = copies()
    draws[:45, 59] = 3
    assert membership(ESTIMATE, switch_labels(draws))[59, 2] == pytest.approx(0.55 + 0.45 / 6)


def test_matching_names_homes_fragments_and_empty_slots():
    draw = torch.tensor([[4] * 20 + [1] * 10 + [0] * 29 + [3]])
    expected = [[0, 20 / 29, 9 / 29], [0.9, 0, 0], [0, 0, 0], [0, 0, 0], [1, 0, 0]]
    torch.testing.assert_close(match_clusters(ESTIMATE, draw), torch.tensor([expected]))


@pytest.mark.parametrize("k", [3, 50])
def test_membership_is_the_mean_matching_and_ignores_slot_numbers(k, monkeypatch):
    monkeypatch.setattr(label_arrays, "TILE_ENTRIES", 250)
    estimate = torch.arange(60) % k
    draws = torch.from_numpy(np.random.default_rng(0).integers(k + 2, size=(11, 60)))
    matched = match_clusters(estimate, draws)[torch.arange(11)[:, None], draws].mean(dim=0)
    expected = matched + (1 - matched.sum(dim=1, keepdim=True)) * estimate.bincount() / 60
    torch.testing.assert_close(membership(estimate, switch_labels(draws)), expected)


def test_matchings_that_cannot_be_made_are_refused():
    with pytest.raises(InputError, match="fewer draws"):
        match_clusters(ESTIMATE, copies() + 10**8)

"""The labels that users see, and what is said of their number, on draws that are made up."""

import numpy as np
import pytest
import torch

from torchfclust.posterior.estimate import count
from torchfclust.posterior.estimate.search import point_estimate
from torchfclust.posterior.estimate.supported import estimate_of
from torchfclust.posterior.partitions import adjusted_rand, by_size, count_clusters


def drawn(probabilities, draws=200, seed=0):
    """Each curve's slot is drawn by itself from its row of (n, slot)."""
    uniform = np.random.default_rng(seed).random((draws, len(probabilities), 1))
    return torch.from_numpy((uniform > np.cumsum(probabilities, 1)[:, :-1]).sum(2))


def note(draws):
    return count.why_another(estimate_of(draws).labels, draws, count_clusters(draws))


@pytest.mark.parametrize(
    ("n", "minority", "strays"), [(20_000, 30, 0), (20_000, 30, 80), (2000, 1, 8), (100, 2, 5)]
)
def test_a_clear_minority_is_a_cluster_though_strays_outnumber_it(n, minority, strays):
    joins = np.where(np.arange(n) < minority, 0.97, strays / n)
    labels = estimate_of(drawn(np.column_stack([1 - joins, joins]), 60)).labels
    assert labels.tolist() == [1] * minority + [0] * (n - minority)


def test_an_outlier_stays_though_torn_curves_often_join_it():
    rows = [[1, 0, 0]] * 20 + [[0, 1, 0]] * 20 + [[0.4, 0.3, 0.3]] * 4 + [[0, 0, 1]]
    assert estimate_of(drawn(np.array(rows), 1000)).labels.bincount().tolist() == [24, 20, 1]


@pytest.mark.parametrize("shares", [[0.7, 0.3], [0.8, 0.1, 0.1], [0.98, 0.02]])
def test_one_cluster_that_sheds_curves_at_random_stays_one(shares):
    assert not estimate_of(drawn(np.tile(shares, (60, 1)), 600)).labels.any()


@pytest.mark.parametrize("shares", [[0.5, 0.5], [0.4, 0.3, 0.3], [0.6, 0.3, 0.1]])
def test_no_curve_is_sure_of_a_cut_that_is_made_at_random(shares):
    """Any two curves are apart in half of the draws or more, so one cluster is no better."""
    labels, membership = estimate_of(drawn(np.tile(shares, (60, 1)), 600))
    assert not labels.any() or membership.max() < 0.7


@pytest.mark.parametrize("seed", range(5))
def test_overlapping_clusters_stay_and_each_curve_is_in_its_likeliest(seed):
    rng, centers = np.random.default_rng(seed), 1.5 * np.array([[1, 0], [-0.5, 0.9], [-0.5, -0.9]])
    points = centers[rng.choice(3, 150, p=[0.5, 0.3, 0.2])] + rng.normal(size=(150, 2))
    logits = torch.from_numpy(-np.square(points[:, None] - centers).sum(2) / 2)
    draws = drawn(logits.softmax(1).numpy(), 400)
    labels, membership = estimate_of(draws)
    assert point_estimate(draws, "binder").max() > 2
    assert labels.max() == 2
    assert adjusted_rand(labels, logits.argmax(1)) > 0.9
    assert torch.equal(labels, membership.argmax(1))


def test_ties_leave_labels_that_are_the_argmax_and_numbered_by_size():
    rng = np.random.default_rng(0)
    for _ in range(100):
        draws = rng.integers(4, size=(rng.integers(1, 5), rng.integers(2, 12)))
        labels, membership = estimate_of(torch.from_numpy(draws))
        assert torch.equal(labels, membership.argmax(1))
        assert torch.equal(labels, by_size(labels))
        torch.testing.assert_close(membership.sum(1), torch.ones(len(labels)))
        assert membership.shape[1] == labels.max() + 1


def test_every_number_but_the_likeliest_is_explained():
    rng, explained = np.random.default_rng(1), 0
    for _ in range(60):
        draws = drawn(rng.dirichlet([0.3] * rng.integers(2, 6), rng.integers(2, 12)), 21)
        k, times = estimate_of(draws).labels.max() + 1, count_clusters(draws).bincount(minlength=13)
        assert (note(draws) is None) == (times[k] == times.max())
        explained += note(draws) is not None
    assert 10 < explained < 50


def test_nothing_is_explained_if_the_number_is_the_likeliest():
    draws = torch.arange(3).repeat(100, 10)
    draws[:30, 0] = 3
    assert count.interval(count_clusters(draws)) == (3, 4)
    assert note(draws) is None


def test_passing_clusters_are_explained():
    draws = torch.zeros(100, 50, dtype=torch.long)
    draws[torch.arange(100)[:, None], torch.arange(200).view(100, 2) % 50] = 1
    assert "is 2 (100% of the draws)" in note(draws)
    assert "typically of 2 curves, change their members" in note(draws)


def test_merges_that_differ_are_explained():
    draws = torch.arange(4).repeat_interleave(torch.tensor([9, 8, 7, 6])).repeat(100, 1)
    draws[:30].clamp_(min=1)
    draws[30:70].clamp_(max=2)
    assert "is 3 (70% of the draws)" in note(draws)
    assert "4 clusters to merge: the commonest choice, 2 with 3, is made in 40%" in note(draws)

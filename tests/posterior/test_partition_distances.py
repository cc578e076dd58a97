import numpy as np
import pytest
import torch
from scipy.stats import entropy
from sklearn.metrics import adjusted_rand_score, mutual_info_score, rand_score

from torchfclust.errors import InputError
from torchfclust.posterior import label_arrays
from torchfclust.posterior.partitions import (
    adjusted_rand,
    binder_distance,
    by_size,
    contingency,
    count_clusters,
    similarity,
    variation_of_information,
)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(label_arrays, "TILE_ENTRIES", 200)


def random_labels(n_slots, *shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).integers(n_slots, size=shape))


def reference_vi(a, b):
    entropies = sum(entropy(np.unique(labels, return_counts=True)[1]) for labels in (a, b))
    return (entropies - 2 * mutual_info_score(a, b)) / np.log(2)


def test_by_size_puts_the_largest_first_and_breaks_ties_by_first_member():
    labels = by_size(torch.tensor([9, 2, 2, 9, 40, 7, 7, 7], dtype=torch.int16))
    assert labels.tolist() == [1, 2, 2, 1, 3, 0, 0, 0]
    assert labels.dtype == torch.int64


@pytest.mark.parametrize(
    ("distance", "reference"),
    [
        (variation_of_information, reference_vi),
        (binder_distance, lambda a, b: 1 - rand_score(a, b)),
        (adjusted_rand, adjusted_rand_score),
    ],
)
@pytest.mark.parametrize(
    ("n_slots", "stride", "dtype"),
    [(3, 1, torch.int32), (30, 1000, torch.int16), (4, 2**60, torch.int64)],
)
def test_distances_match_scikit_learn(distance, reference, n_slots, stride, dtype):
    partition = random_labels(n_slots, 60, seed=1)
    draws = (random_labels(n_slots, 2, 5, 60) * stride).to(dtype)
    expected = [[reference(partition.numpy(), draw.numpy()) for draw in chain] for chain in draws]
    np.testing.assert_allclose(distance(partition, draws), expected, atol=1e-12)


@pytest.mark.parametrize("partition", [torch.zeros(9), torch.arange(9), random_labels(7, 90)])
def test_a_relabelled_partition_is_exactly_equal(partition):
    partition = partition.long()
    assert variation_of_information(partition, 100 - partition) == 0
    assert binder_distance(partition, 100 - partition) == 0
    assert adjusted_rand(partition, 100 - partition) == 1


def test_contingency_counts_every_curve_in_its_cell():
    partition, draws = random_labels(3, 50, seed=1), 2 * random_labels(4, 9, 50)
    expected = np.zeros((9, 7, 3), dtype=int)
    np.add.at(expected, (np.arange(9)[:, None], draws.numpy(), partition.numpy()), 1)
    cells = contingency(partition, draws)
    np.testing.assert_array_equal(cells[:3], expected.nonzero())
    np.testing.assert_array_equal(cells[3], expected[expected > 0])


@pytest.mark.parametrize("n_slots", [2, 20, 500])
def test_similarity_and_cluster_counts_match_their_definitions(n_slots):
    draws = random_labels(n_slots, 3, 7, 64).short()
    together = (draws[..., None] == draws[..., None, :]).float().mean(dim=(0, 1))
    torch.testing.assert_close(similarity(draws), together)
    assert (similarity(draws).diagonal() == 1).all()
    assert count_clusters(draws).tolist() == [[len(d.unique()) for d in chain] for chain in draws]


def test_similarity_names_the_memory_it_would_need():
    with pytest.raises(InputError, match=r"40\.0 GB"):
        similarity(torch.zeros(1, 100_000, dtype=torch.int16))


@pytest.mark.parametrize(
    ("draws", "cause"),
    [
        (torch.zeros(2, 3), "integers"),
        ([[0, 1, 2]], "tensor"),
        (torch.zeros(0, 3).long(), "empty"),
        (torch.tensor([[0, -1, 0]]), "negative"),
        (torch.zeros(2, 4).long(), "3 curves but the draws have 4"),
        (torch.zeros(1, 1, 1, 3).long(), "chain, draw, n"),
    ],
)
def test_bad_draws_are_named(draws, cause):
    with pytest.raises(InputError, match=cause):
        variation_of_information(torch.tensor([0, 0, 1]), draws)

import pytest
import torch

from torchfclust import random
from torchfclust.kernels import ClusterNoise, Features, features

GENERATOR = random.seeded(0)
TABLE = ClusterNoise.features(torch.randn(1000, 7, generator=GENERATOR))
LABELS = torch.randint(5, (3, 1000), generator=GENERATOR)


def by_hand(labels, slots):
    sums = [[TABLE[own == slot].double().sum(0) for slot in range(slots)] for own in labels]
    return torch.stack([torch.stack(chain) for chain in sums])


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(features, "_TILE_ELEMENTS_CPU", 20)


def test_statistics_add_up_over_tiles_and_blocks():
    order = torch.randperm(1000, generator=random.seeded(1))
    split = Features(TABLE[order[:700]], TABLE[order[700:]].expand(3, -1, -1), order=order)
    for layout in (Features(TABLE), split):
        torch.testing.assert_close(
            layout.statistics(LABELS, 6), by_hand(LABELS, 6), atol=1e-3, rtol=0
        )
        assert (layout.take(torch.tensor([5, 999])) == TABLE[[5, 999]]).all()


def test_running_sums_follow_moves_and_leave_an_emptied_slot_at_zero():
    table, before = Features(TABLE), LABELS.clone()
    before[0, :9] = 5
    updated = table.updated(table.statistics(before, 6), before, LABELS)
    torch.testing.assert_close(updated, by_hand(LABELS, 6), atol=1e-3, rtol=0)
    assert (updated[:, 5] == 0).all()


def test_scores_are_a_matrix_product_that_takes_gradients():
    natural = torch.randn(3, 4, 9, generator=random.seeded(2))
    torch.testing.assert_close(
        features.scores(natural, TABLE), natural @ TABLE.T, atol=1e-4, rtol=0
    )
    features.scores(natural.requires_grad_(), TABLE).sum().backward()
    torch.testing.assert_close(natural.grad[0, 0], TABLE.sum(0), atol=1e-2, rtol=0)

import pytest
import torch

from torchfclust import random
from torchfclust.kernels import ClusterNoise, Features
from torchfclust.kernels.allocation import features
from torchfclust.kernels.allocation.shard import WHOLE
from torchfclust.kernels.allocation.slots import indicator

GENERATOR = random.seeded(0)
TABLE = ClusterNoise.features(torch.randn(1000, 7, generator=GENERATOR))
LABELS = torch.randint(5, (3, 1000), generator=GENERATOR)


def by_hand(labels, slots):
    sums = [[TABLE[own == slot].double().sum(0) for slot in range(slots)] for own in labels]
    return torch.stack([torch.stack(chain) for chain in sums])


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(features, "_TILE_ELEMENTS_CPU", 20)


@pytest.fixture(params=[True, False], ids=["fused", "plain"])
def either_path(request, monkeypatch):
    monkeypatch.setattr(features, "_FEWEST_ROWS_TO_FUSE", 1 if request.param else 10**9)
    assert bool(Features(TABLE).fused) == request.param


def test_statistics_add_up_over_tiles_and_blocks(either_path):
    order = torch.randperm(1000, generator=random.seeded(1))
    split = Features(TABLE[order[:700]], TABLE[order[700:]].expand(3, -1, -1), order=order)
    for layout in (Features(TABLE), split):
        torch.testing.assert_close(
            layout.statistics(LABELS, 6), by_hand(LABELS, 6), atol=1e-3, rtol=0
        )
        assert (layout.take(torch.tensor([5, 999])) == TABLE[[5, 999]]).all()


def test_each_chain_sums_its_own_features_and_the_last_label_leaves_a_curve_out(either_path):
    factors = torch.tensor([1.0, 2, 3])[:, None, None]
    found = Features(TABLE * factors).statistics(LABELS.int(), 4)
    torch.testing.assert_close(found, by_hand(LABELS, 4) * factors, atol=1e-3, rtol=0)


def test_running_sums_follow_moves_and_leave_an_emptied_slot_at_zero(either_path):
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


@pytest.mark.parametrize("table", [TABLE, TABLE.expand(3, -1, -1)], ids=["shared", "own"])
@pytest.mark.parametrize("run", [250, 300])
def test_a_tall_tile_is_summed_in_short_runs_as_on_a_gpu(table, run, monkeypatch):
    monkeypatch.setattr(features, "_MOST_ROWS_SUMMED", run)
    total = torch.zeros(3, 6, 9, dtype=torch.float64)
    features._add_in_runs(total, indicator(LABELS, 6, TABLE.dtype), table)
    torch.testing.assert_close(total, by_hand(LABELS, 6), atol=1e-3, rtol=0)


def test_float32_features_can_be_summed_without_rounding(either_path):
    exact = Features(TABLE).summed(WHOLE, torch.float64)
    torch.testing.assert_close(exact.statistics(LABELS, 6), by_hand(LABELS, 6), atol=1e-9, rtol=0)

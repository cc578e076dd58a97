import pytest
import torch
from scipy import stats

from torchfclust import random
from torchfclust.kernels import ClusterNoise, Features, allocate, allocation, features
from torchfclust.kernels.devices import static_shapes
from torchfclust.kernels.shard import WHOLE
from torchfclust.kernels.slots import indicator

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


@pytest.mark.parametrize("table", [TABLE, TABLE.expand(3, -1, -1)], ids=["shared", "own"])
@pytest.mark.parametrize("run", [250, 300])
def test_a_tall_tile_is_summed_in_short_runs_as_on_a_gpu(table, run, monkeypatch):
    monkeypatch.setattr(features, "_MOST_ROWS_SUMMED", run)
    total = torch.zeros(3, 6, 9, dtype=torch.float64)
    features._add_in_runs(total, indicator(LABELS, 6, TABLE.dtype), table)
    torch.testing.assert_close(total, by_hand(LABELS, 6), atol=1e-3, rtol=0)


def test_float32_features_can_be_summed_without_rounding():
    exact = Features(TABLE).summed(WHOLE, torch.float64)
    torch.testing.assert_close(exact.statistics(LABELS, 6), by_hand(LABELS, 6), atol=1e-9, rtol=0)


@pytest.mark.parametrize("sharpness", [0.3, 5.0, 100.0], ids=["unsure", "some sure", "sure"])
def test_sparing_the_sure_curves_changes_no_label(sharpness, monkeypatch):
    monkeypatch.setattr(allocation, "_COST_OF_PICKING_OUT", 1)
    natural = sharpness * torch.randn(3, 5, 9, generator=random.seeded(3))
    before = features.scores(natural, TABLE).argmax(1)
    before[:, :50] = LABELS[:, :50]
    problem = Features(TABLE), before, torch.zeros(3, 5, dtype=torch.float64), natural
    spared = allocate(*problem, random.seeded(4))
    with static_shapes():
        assert torch.equal(spared, allocate(*problem, random.seeded(4)))
    assert (spared != before).any()


@pytest.mark.parametrize("cost", [0, 10**9], ids=["picked out", "in the tile"])
def test_labels_follow_their_probabilities_wherever_they_start(cost, monkeypatch):
    monkeypatch.setattr(allocation, "_COST_OF_PICKING_OUT", cost)
    chances, n = torch.tensor([0.01, 0.9, 0.06, 0.03], dtype=torch.float64), 20_000
    before, natural = torch.arange(4)[:, None].repeat(1, n), torch.zeros(4, 4, 1)
    weights = chances.log().expand(4, -1)
    for drawn in allocate(Features(torch.ones(n, 1)), before, weights, natural, random.seeded(0)):
        assert stats.chisquare(drawn.bincount(), n * chances).pvalue > 1e-4

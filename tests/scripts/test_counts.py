"""The counts of a sweep's work, and of what ranks exchange."""

import pytest
import torch

import torchfclust as tfc
from scripts.benchmark.models import counts
from tests.support.pages import ROOT
from tests.support.simulations import three_waves


@pytest.mark.parametrize(
    "model", [tfc.WaveletMixture(), tfc.SubspaceMixture(rank=2)], ids=["wavelet", "subspace"]
)
@pytest.mark.long
def test_what_ranks_exchange_does_not_grow_with_the_curves(model):
    def exchanges(n):
        values, classes = three_waves(n)
        return counts.exchanges(model, tfc.Curves(values), classes)

    # Up to 2,000 curves, the subspace mixture proposes splits in blocks, whose number grows.
    plain, with_split_merge = exchanges(2100)
    assert [plain, with_split_merge] == exchanges(21_000)
    assert 0 < plain.bytes < with_split_merge.bytes


def test_a_view_is_an_operation_and_no_launch():
    values = torch.empty(10, device="meta")
    with counts.Counter() as counter:
        values.expand(3, 10).sum(0)
    assert (counter.operations, counter.launches, counter.bytes) == (2, 1, 80)


@pytest.mark.long
def test_the_manual_gives_the_counts_of_this_code():
    page = (ROOT / "docs" / "scaling.md").read_text("utf-8")
    assert all(table in page for table in counts.tables())

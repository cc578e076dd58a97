"""Two real processes against the exact posterior over the partitions of five curves."""

from dataclasses import replace
from functools import partial

import pytest
import torch

import torchfclust as tfc
from tests.models.subspace import test_exactness as subspace
from tests.models.wavelet import test_enumeration as wavelet
from tests.support import enumeration
from tests.support.children import wrap
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, p_value
from tests.support.marks import long_case
from tests.support.ranks import on_ranks
from tests.support.samplers import FIXED_MODEL, bind
from torchfclust.kernels.allocation.shard import Shard
from torchfclust.runner.distributed import streams
from torchfclust.runner.distributed.sharding import ByCurves

pytestmark = pytest.mark.exactness

CHAINS = 2000
LEARNED = replace(FIXED_MODEL, concentration=tfc.Gamma(2.0, 1.0))
CASES = {
    "wavelet": (LEARNED, wavelet.DATA["gaps"]),
    "coefficient": (replace(FIXED_MODEL, noise="coefficient"), wavelet.DATA["gaps"]),
    # Only the second rank has a curve with gaps.
    "subspace": (subspace.MODEL, subspace.DATA["gaps"]),
}


def exact(case):
    if case == "subspace":
        return subspace.exact("gaps")
    if case == "wavelet":
        return wavelet.exact(FIXED_MODEL, "gaps", enumeration.with_gamma_concentration(2.0, 1.0))
    return wavelet.exact(CASES[case][0], "gaps")


def last_labels(case, shard, ranks):
    model, values = CASES[case]
    settings = {"chains": CHAINS, "warmup": 19, "draws": 1, "init": "one", "progress": False}
    return tfc.fit(values, model, **settings, shard=shard).draws["labels"][:, -1]


@pytest.mark.parametrize(
    ("case", "shard", "size"),
    [
        ("wavelet", "chains", 2),
        ("wavelet", "curves", 2),
        ("subspace", "curves", 2),
        long_case("subspace", "chains", 2),
        long_case("coefficient", "curves", 2),
        long_case("wavelet", "curves", 3),
    ],
)
def test_a_sharded_fit(case, shard, size):
    labels, *others = on_ranks(partial(last_labels, case, shard), size=size)
    assert all(torch.equal(labels, other) for other in others)
    assert p_value(labels, exact(case)) > PASS_ABOVE


def split_merge_alone(ranks):
    curves = tfc.Curves(wavelet.DATA["complete"])
    sharding, sampler = ByCurves(ranks, curves, FIXED_MODEL), bind(FIXED_MODEL, curves)
    sharding.prepare(sampler)
    generator = streams.fresh(0, 0, sampler.device, sharding)
    state = sampler.init(torch.zeros(2000, 5, dtype=torch.long), generator)
    for _ in range(90):
        features = sampler.features(state)
        state |= sampler.draw_partition_and_included(state, features, generator)[0]
        state |= sampler.draw_atoms(state, generator)
    return state["labels"]


class Averaging(Shard):
    """The planted bug: the mean over the ranks, where a split's log probability needs the sum."""

    def __init__(self, shard):
        self._shard = shard

    def total(self, own):
        return self._shard.total(own) / self._shard.ranks


def plant_the_bug():
    def wrong(call, fit, *arguments):
        division = fit(*arguments)
        return division._replace(shard=Averaging(division.shard))

    # The colon names the module, which the function of the same name hides.
    wrap("torchfclust.kernels.split_merge.move:.fit_two_way_split", wrong)


def test_split_merge_alone_across_the_ranks():
    labels = torch.cat(on_ranks(split_merge_alone), 1)
    assert p_value(labels, wavelet.exact(FIXED_MODEL)) > PASS_ABOVE


def test_a_wrong_sum_over_the_ranks_is_caught():
    labels = torch.cat(on_ranks(split_merge_alone, plant_the_bug), 1)
    assert p_value(labels, wavelet.exact(FIXED_MODEL)) < FAIL_BELOW

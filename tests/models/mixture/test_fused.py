"""The fused subspace and wavelet samplers, against the tensor engine's references."""

from dataclasses import replace

import numba
import numpy as np
import pytest
import torch

from tests.models.mixture import test_tempering as tempering
from tests.models.subspace import test_exactness as subspace
from tests.models.wavelet import test_enumeration as wavelet
from tests.models.wavelet import test_geweke as wavelet_geweke
from tests.support import enumeration
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, p_value
from tests.support.fused import (
    LABELS_ALONE,
    NEIGHBORHOODS_ALONE,
    SPLIT_MERGE_ALONE,
    ForGeweke,
    fused,
    labels_after,
    with_a_bug_in_the_sweep,
)
from tests.support.geweke import partition_summary, smallest_p_value
from tests.support.samplers import FIVE_CURVES, FIXED_MODEL, with_gaps
from torchfclust import Gamma, random
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.fused import jit, numerics
from torchfclust.kernels.fused.mixture import lanes
from torchfclust.kernels.fused.mixture.families import niw
from torchfclust.kernels.fused.mixture.sweep import accepts_swap
from torchfclust.models.mixture import fused as fused_mixture

pytestmark = pytest.mark.exactness

LADDER = tempering.LADDER
FAMILIES = list(tempering.MODELS)
MOVES = {"labels": LABELS_ALONE, "split": SPLIT_MERGE_ALONE, "groups": NEIGHBORHOODS_ALONE}
CASES = [
    *(("subspace", data) for data in subspace.DATA),
    *((name, data) for name in FAMILIES[1:] for data in ("complete", "gaps", "one long gap")),
    *((name, "an empty curve") for name in ("cluster", "shared")),
]


def twin_of(name, data="complete"):
    values = (subspace if name == "subspace" else wavelet).DATA[data]
    return fused(tempering.MODELS[name], values)


def exact(name, data="complete"):
    if name == "subspace":
        return subspace.exact(data)
    return wavelet.exact(tempering.MODELS[name], data)


def agreement(name, data="complete", *schedule, **options):
    return p_value(labels_after(twin_of(name, data), *schedule, **options)[0], exact(name, data))


def agreement_of_every_rung(name):
    rungs = zip(labels_after(twin_of(name), ladder=LADDER), LADDER, strict=True)
    return [p_value(labels, tempering.exact(name, power)) for labels, power in rungs]


@pytest.mark.parametrize(("name", "data"), CASES)
def test_whole_sweep(name, data):
    assert agreement(name, data) > PASS_ABOVE


@pytest.mark.parametrize("schedule", MOVES.values(), ids=MOVES)
@pytest.mark.parametrize("name", FAMILIES)
def test_each_move_alone(name, schedule):
    assert agreement(name, "complete", schedule) > PASS_ABOVE


@pytest.mark.parametrize("name", FAMILIES)
def test_every_rung(name):
    assert min(agreement_of_every_rung(name)) > PASS_ABOVE


@pytest.mark.parametrize("name", FAMILIES)
def test_tempering_with_gaps(name):
    assert agreement(name, "gaps", ladder=LADDER) > PASS_ABOVE


@pytest.mark.parametrize(
    ("settings", "prior"),
    [
        ({"concentration": Gamma(2.0, 1.0)}, enumeration.with_gamma_concentration(2.0, 1.0)),
        (
            {"partition": "pitman-yor", "discount": 0.4, "concentration": Gamma(1.0, 1.0)},
            enumeration.with_gamma_concentration(1.0, 1.0, 0.4),
        ),
        (
            {"partition": "finite", "concentration": 0.7, "expected_clusters": 4},
            enumeration.finite_mixture(4, 0.7),
        ),
    ],
    ids=["dirichlet", "pitman-yor", "finite"],
)
@pytest.mark.parametrize("data", ["complete", "gaps"])
def test_partition_priors(settings, prior, data):
    twin = fused(replace(FIXED_MODEL, **settings), wavelet.DATA[data])
    assert p_value(labels_after(twin)[0], wavelet.exact(FIXED_MODEL, data, prior)) > PASS_ABOVE
    assert_trace_is_the_tensor_engines(twin)


def test_a_known_variance_is_one_for_all_coefficients():
    twin = fused(replace(tempering.MODELS["known"], noise="coefficient"), FIVE_CURVES)
    assert p_value(labels_after(twin)[0], exact("known")) > PASS_ABOVE


@pytest.mark.parametrize("has_gap", [False, True])
def test_a_vanishing_concentration_outweighs_a_far_curve(has_gap):
    values = np.random.default_rng(0).normal(size=(40, 4))
    values[0] = 12.0, -12.0, 12.0, np.nan if has_gap else 0.0
    clusters = [
        labels_after(fused(replace(tempering.MODELS["known"], concentration=alpha), values),
                     LABELS_ALONE, chains=20)[0].amax(1) + 1
        for alpha in (1e-16, 1e-300)
    ]  # fmt: skip
    assert clusters[0].min() > 1 == clusters[1].max()


def assert_trace_is_the_tensor_engines(twin):
    generator = random.seeded(0)
    state = twin.sampler.init(torch.arange(twin.sampler.n).expand(2000, -1), generator)
    state, trace, _ = twin.sweep(state, generator, scans=3)
    expected = twin.sampler.trace(twin.complete(state, generator))
    assert [(k, v.dtype) for k, v in trace.items()] == [(k, v.dtype) for k, v in expected.items()]
    for name in trace.keys() - {"noise"}:
        torch.testing.assert_close(trace[name], expected[name])
    if "noise" in trace:  # each is of its own draw of the variances
        assert abs(trace["noise"].median() / expected["noise"].median() - 1) < 0.03


def geweke_problem(name, has_gaps):
    """Every hyperprior is on."""
    values = wavelet_geweke.GAPS if has_gaps else wavelet_geweke.COMPLETE
    if name == "subspace":
        return replace(subspace.MODEL, concentration=Gamma(2.0, 2.0), energy_rank=1), values
    return replace(wavelet_geweke.MODEL, noise=name), values


def geweke(name, has_gaps=False, ladder=(1.0,), chains=3000):
    driven = ForGeweke(*geweke_problem(name, has_gaps), ladder)
    sampler = driven.sampler

    def summarize(state, data):
        last = state["labels"][:, -1:]
        mean = pick(state["means"], last)[:, 0]
        summary = partition_summary(state) | {"concentration": state["concentration"]}
        if name == "subspace":
            precision, error = pick(state["precision"], last)[:, 0], data[:, -1] - mean
            misfit = torch.einsum("ci,cij,cj->c", error, precision, error)
            return summary | {"mean": mean[:, 0], "volume": precision.logdet(), "misfit": misfit}
        variance = pick(state["variance"].expand_as(state["means"]), last)[:, 0]
        error = sampler.basis.analyze(sampler.units.standardize(data[:, -1])) - mean
        return summary | {
            "mean": mean[:, 0],
            "variance": variance[:, -1],
            "coarse slab": state["slab_scale"][:, 0],
            "fine slab": state["slab_scale"][:, -1],
            "inclusion": state["inclusion_log_odds"][:, -1],
            "included": state["included"].sum(1),
            "misfit": (error.square() / variance).sum(1),
        }

    return smallest_p_value(driven, summarize, chains=chains, sweeps=20 if len(ladder) == 1 else 3)


LEARNED = ["subspace", "cluster", "shared", "coefficient"]


@pytest.mark.parametrize("has_gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize("name", LEARNED)
def test_geweke(name, has_gaps):
    assert geweke(name, has_gaps) > PASS_ABOVE


@pytest.mark.parametrize("name", LEARNED)
def test_geweke_with_tempering(name):
    assert geweke(name, ladder=LADDER, chains=2000) > PASS_ABOVE


@pytest.mark.parametrize("has_gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize("name", LEARNED)
def test_the_trace_is_the_tensor_engines(name, has_gaps):
    assert_trace_is_the_tensor_engines(fused(*geweke_problem(name, has_gaps)))


@pytest.mark.parametrize("name", LEARNED)
def test_draws_do_not_depend_on_the_threads(name):
    def drawn(threads):
        torch.set_num_threads(threads)
        twin, generator = fused(*geweke_problem(name, has_gaps=True)), random.seeded(0)
        state = twin.sampler.init(torch.zeros(7, 8, dtype=torch.long), generator)
        state = twin.search(state, generator)
        state = {name: torch.cat([value] * len(LADDER)) for name, value in state.items()}
        return twin.sweep(state, generator, 20, LADDER)

    before = torch.get_num_threads()
    try:
        torch.testing.assert_close(drawn(1), drawn(3), rtol=0, atol=0)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("ladder", [(1.0,), LADDER], ids=["untempered", "tempered"])
@pytest.mark.parametrize("name", LEARNED)
def test_draws_do_not_depend_on_how_many_sweeps_a_call_makes(name, ladder):
    twin = fused(*geweke_problem(name, has_gaps=True))
    state = twin.sampler.init(torch.zeros(3 * len(ladder), 8, dtype=torch.long), random.seeded(0))
    seeds = torch.arange(18).reshape(6, 3)
    together = twin.sweeps(state, seeds, 2, ladder)
    for own, expected in zip(seeds, together, strict=True):
        (alone,) = twin.sweeps(state, own[None], 2, ladder)
        torch.testing.assert_close(alone, expected, rtol=0, atol=0)
        state = alone.state


def test_large_clusters_agree_with_the_tensor_engine():
    """Five curves never reach the sizes at which a proposal stops following every curve."""
    values = np.random.default_rng(0).normal(size=(40, 4)) + np.arange(40)[:, None] % 2 * 1.5
    twin, generator = fused(FIXED_MODEL, with_gaps(values, (0, 1))), random.seeded(0)
    ours = labels_after(twin, SPLIT_MERGE_ALONE, chains=1500, scans=120)[0]
    state = twin.sampler.init(labels_after(twin, LABELS_ALONE, chains=1500, scans=40)[0], generator)
    for _ in range(20):
        state = twin.sampler.step(state, generator)[0]
    sizes = [torch.nn.functional.one_hot(each).sum(1) for each in (ours, state["labels"])]
    for summary in (lambda own: own.amax(1), lambda own: (own > 0).sum(1)):
        one, other = (summary(own).double() for own in sizes)
        assert abs(one.mean() - other.mean()) < 4 * ((one.var() + other.var()) / 1500).sqrt()


def logs_and_exps(values, out):
    for first in range(0, len(values), lanes.WIDTH):
        exps = lanes.exp(lanes.load(values, first))
        lanes.store(out[0], first, exps)
        lanes.store(out[1], first, lanes.log(exps))
    for i in range(len(values)):
        out[2, i] = numerics.fast_exp(values[i])
        out[3, i] = numerics.fast_log(out[2, i])


def test_the_inlined_log_and_exp_are_accurate():
    values, out = np.random.default_rng(0).uniform(-700, 700, 2000), np.zeros((4, 2000))
    numba.njit(**jit._OPTIONS)(logs_and_exps)(values, out)
    np.testing.assert_allclose(out[::2], [np.exp(values)] * 2, rtol=1e-11)
    np.testing.assert_allclose(out[1::2], [values] * 2, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", ["subspace", "cluster", "coefficient"])
def test_labels_drawn_in_several_blocks(name):
    """Against split-merge, which has no blocks. The last block is not full."""
    model, n = replace(tempering.MODELS[name], concentration=6.0), 2 * lanes.WIDTH + 3
    twin = fused(model, np.random.default_rng(0).normal(size=(n, 4)))

    def summaries(move, scans):
        labels = labels_after(twin, move, chains=1500, scans=scans)[0]
        with_the_next = labels[:, 1:] == labels[:, :-1]
        return torch.cat([labels.amax(1, keepdim=True), with_the_next], 1).double()

    one, other = summaries(LABELS_ALONE, 15), summaries(SPLIT_MERGE_ALONE, 150)
    errors = ((one.var(0) + other.var(0)) / 1500).sqrt()
    assert ((one.mean(0) - other.mean(0)).abs() < 4 * errors).all()


class TestPlantedBugs:
    def test_a_swap_whose_ratio_is_upside_down(self):
        with with_a_bug_in_the_sweep("accepts_swap", lambda ratio: accepts_swap(-ratio)):
            assert agreement("cluster") > PASS_ABOVE
            assert agreement_of_every_rung("cluster")[0] < FAIL_BELOW
            assert geweke("cluster", ladder=LADDER, chains=2000) < FAIL_BELOW

    def test_a_wishart_with_a_degree_too_many(self, monkeypatch):
        right = niw.Prior.of
        monkeypatch.setattr(niw.Prior, "of", lambda kappa, nu, psi: right(kappa, nu + 1, psi))
        assert agreement("subspace") < FAIL_BELOW
        assert geweke("subspace") < FAIL_BELOW

    @pytest.mark.parametrize("name", LEARNED)
    def test_a_concentration_with_its_shape_off_by_one(self, monkeypatch, name):
        right = fused_mixture._partition_prior
        monkeypatch.setattr(
            fused_mixture, "_partition_prior", lambda *given: right(*given)._replace(shape=3.0)
        )
        assert geweke(name, has_gaps=True, chains=700) < FAIL_BELOW

    @pytest.mark.parametrize("schedule", MOVES.values(), ids=MOVES)
    def test_a_discount_that_the_model_does_not_have(self, schedule):
        twin = fused(replace(FIXED_MODEL, partition="pitman-yor", discount=0.15), FIVE_CURVES)
        assert p_value(labels_after(twin, schedule)[0], exact("cluster")) < FAIL_BELOW

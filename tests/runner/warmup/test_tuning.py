"""What warm-up decides, and that a run stays exact across those decisions."""

import itertools

import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.runs import assert_same
from torchfclust import random
from torchfclust.posterior.partitions import adjusted_rand
from torchfclust.runner import intake
from torchfclust.runner.chains import Chains
from torchfclust.runner.engines import Limits, Plan
from torchfclust.runner.settings import RunSettings
from torchfclust.runner.warmup import tuning

CPU = torch.device("cpu")
LIMITS = Limits(scans=64, passes=64, can_temper=True, can_search=True)
MODEL = tfc.SubspaceMixture(rank=2, energy_rank=0)


def autoregression(time, chains=64, draws=400):
    """(chain, draw, 1) with this autocorrelation time."""
    rho, noise = (time - 1) / (time + 1), np.random.default_rng(0).normal(size=(draws, chains))
    steps = itertools.accumulate(noise, lambda last, new: rho * last + (1 - rho**2) ** 0.5 * new)
    return torch.tensor(np.stack(list(steps), 1))[..., None]


def replanned(plan, draws, windows_left, limits=LIMITS, untempered_time=0.0, **window):
    state = tuning.Tuning(plan, {}, untempered_time)
    return state._replanned({"draws": draws} | window, limits, windows_left, n=400).plan


STUCK = 0.01 * autoregression(1) + torch.arange(64)[:, None, None]


@pytest.mark.parametrize("time", [1, 5, 20])
def test_the_autocorrelation_time(time):
    assert tuning.autocorrelation_time(autoregression(time)) == pytest.approx(time, rel=0.25)


def test_scans_follow_the_autocorrelation_time_within_the_limits():
    assert replanned(Plan(), autoregression(2), 4) == Plan()
    assert replanned(Plan(), autoregression(24), 0).scans in (3, 4, 5)
    assert replanned(Plan(30), STUCK, 0, Limits(64, 40, True)) == Plan(40)
    assert replanned(Plan(30), autoregression(1), 0).scans < 30


def test_chains_that_differ_only_in_their_partitions_count_as_slow():
    assert replanned(Plan(), autoregression(1), 0, sizes=STUCK).scans > 1


def test_stuck_chains_search_early_and_are_tempered_late():
    plans = [replanned(Plan(64), STUCK, left) for left in (3, 2, 0)]
    assert [(plan.search_effort, len(plan.ladder)) for plan in plans] == [(4, 1), (0, 4), (0, 1)]
    assert [replanned(Plan(64), STUCK, left).rescues for left in (4, 3, 2)] == [False, True, False]
    assert replanned(Plan(8), autoregression(20), 3).search_effort == 1
    assert plans[1].scans * 4 <= LIMITS.passes


def test_the_ladder_widens_where_swaps_are_easy_and_stays_only_if_it_pays():
    plan, accepted = Plan(8, (1.0, 0.9, 0.8)), torch.tensor([[9.0, 10], [1, 10]])
    swaps = accepted.expand(64, 400, -1, -1)
    _, second, third = replanned(plan, autoregression(9), 1, swaps=swaps).ladder
    assert second < 0.9
    assert third / second > 0.8 / 0.9
    assert replanned(plan, autoregression(9), 0, untempered_time=1e4).ladder == plan.ladder
    assert replanned(plan, autoregression(9), 0, untempered_time=100).ladder == (1.0,)


@pytest.fixture
def every_decision(monkeypatch):
    """Any chains now count as stuck, and tempering as worth keeping."""
    monkeypatch.setattr(tuning, "_slowest", lambda window: 1.0 if "swaps" in window else 1e9)
    monkeypatch.setattr(tuning, "_MOST_GROWTH", 1)


@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_a_run_cut_anywhere_in_a_tuned_warm_up_is_the_unbroken_one(
    engine, every_decision, tmp_path
):
    curves = tfc.Curves(np.random.default_rng(0).normal(size=(12, 6)))
    settings = RunSettings(chains=2, warmup=100, draws=8, engine=engine, device="cpu")
    whole, plans = intake.prepare(curves, MODEL, settings), set()
    whole.attach(CPU)
    whole.advance(108)
    saved = None
    for _ in range(0, 108, 7):
        cut = Chains(curves, whole.model, whole.settings, whole.calibration, None)
        if saved:
            cut.load_state_dict(torch.load(saved, weights_only=True))
        cut.attach(CPU)
        cut.advance(7)
        plans.add(cut.tuning.plan)
        torch.save(cut.state_dict(), saved := tmp_path / "state")

    assert_same(cut.posterior(), whole.posterior())
    assert any(plan.search_effort for plan in plans) == (engine == "fused")
    sampling = cut.posterior().sampling
    assert (sampling.engine, len(sampling.ladder)) == (engine, 4)
    assert cut.posterior().draws["labels"].shape == (2, 8, 12)


THREE_CLASSES = torch.arange(600) % 3


def fused_chains(labels):
    """The fused sampler of three plain classes, and a state with these labels (chain, 600)."""
    points = torch.randn(600, 2, generator=random.seeded(0)) + 4 * torch.eye(3)[THREE_CLASSES, :2]
    run = intake.prepare(tfc.Curves(points.repeat(1, 3)), MODEL, RunSettings(device="cpu"))
    sampler = run.model.bind(run.curves, run.calibration, CPU, torch.float32)
    return run.model.fuse(sampler), sampler.init(labels, random.seeded(0))


def test_a_search_finds_the_clusters_that_a_chain_has_missed():
    (fused, state), generator = fused_chains(torch.zeros(8, 600).long()), random.seeded(0)
    for _ in range(20):
        state = fused.search(state, generator)
    assert adjusted_rand(THREE_CLASSES, state["labels"]).min() > 0.75


@pytest.mark.parametrize(("found", "afterwards"), [(1, 1), (2, 4)])
def test_chains_are_rescued_only_to_a_mode_that_two_have_found(found, afterwards, monkeypatch):
    monkeypatch.setattr("torchfclust.models.mixture.fused._RESCUE_SCANS", 2)
    fused, state = fused_chains(THREE_CLASSES * (torch.arange(4) < found)[:, None])
    labels = fused.rescue(state, random.seeded(0))["labels"]
    assert (adjusted_rand(THREE_CLASSES, labels) > 0.75).sum() == afterwards


@pytest.mark.parametrize("name", ["canadian_precipitation", "growth", "ucr_ecg200", "ucr_plane"])
def test_default_fits_of_real_curves_converge_and_agree(name, real_data):
    curves = tfc.read_curves(real_data(f"{name}.csv"))
    one, other = (tfc.fit(curves, seed=seed, device="cpu", progress=False) for seed in (0, 1))
    assert one.diagnostics.converged
    assert other.diagnostics.converged
    assert (one.similarity() - other.similarity()).abs().quantile(0.99) < 0.15

"""A run that several real processes share: one log, one checkpoint, and what stops it."""

import errno
import os
import shutil
import signal
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfclust as tfc
from tests.support.children import wrap
from tests.support.marks import long_case
from tests.support.ranks import on_ranks, start_ranks
from tests.support.runs import BRIEF, VALUES, assert_same, checkpoints, data_for
from tests.support.samplers import bind
from tests.support.simulations import EVERY_MODEL, punctured, three_waves
from torchfclust import random
from torchfclust.runner import chains, history
from torchfclust.runner.distributed.sharding import ByChains
from torchfclust.runner.warmup import tuning

SWEEP = "torchfclust.runner.chains.Chains._sweep_once"
SAVED = Path(__file__).parent / "saved"
WAVELET = tfc.WaveletMixture()
both_kinds = pytest.mark.parametrize("shard", ["chains", "curves"])
pytestmark = pytest.mark.usefixtures("without_figures")


def fit(ranks, model=WAVELET, values=None, **settings):
    data = data_for(model) if values is None else values
    settings = BRIEF | {"checkpoint_every": 10, "progress": False, "shard": "chains"} | settings
    return tfc.fit(data, model, **settings).draws


def resume(_, folder, **settings):
    return tfc.resume(folder, progress=False, **settings).draws


def error_of(function, ranks):
    with pytest.raises((tfc.InputError, OSError, FloatingPointError)) as caught:
        function(ranks)
    return caught.value.args, hasattr(caught.value, "posterior")


@pytest.mark.parametrize(
    ("name", "shard"),
    [
        ("wavelet", "chains"),
        ("wavelet", "curves"),
        ("local", "chains"),
        long_case("subspace", "curves"),
    ]
    + [long_case(name, "chains") for name in EVERY_MODEL if name not in ("wavelet", "local")],
)
def test_a_run_resumes_exactly_after_one_rank_is_killed(name, shard, tmp_path):
    run = partial(fit, model=EVERY_MODEL[name], shard=shard)
    on_ranks(partial(run, run_dir=tmp_path / "unbroken"))
    lead, other = start_ranks(partial(run, run_dir=tmp_path / "cut"), last_holds=(SWEEP, 26))
    assert other.signal(signal.SIGKILL).finish().status == -signal.SIGKILL
    assert lead.finish().status == 1
    assert tfc.load(tmp_path / "cut").n_draws == 10
    on_ranks(partial(resume, folder=tmp_path / "cut"))

    resumed, unbroken = (tfc.load(tmp_path / each) for each in ("cut", "unbroken"))
    if name == "local":  # its running means are pooled at each checkpoint, which rounds
        torch.testing.assert_close(resumed.draws, unbroken.draws, rtol=0, atol=0)
        torch.testing.assert_close(resumed.similarity(), unbroken.similarity())
    else:
        assert_same(resumed, unbroken)


@both_kinds
def test_two_ranks_write_one_run_that_one_process_opens_and_extends(shard, tmp_path):
    values, classes = three_waves()
    values = punctured(values, 0.05)
    settings = {"values": values, "shard": shard, "warmup": 60, "run_dir": tmp_path}
    first, second = on_ranks(partial(fit, **settings))
    posterior = tfc.load(tmp_path)
    for draws in (first, second):
        torch.testing.assert_close(draws, posterior.draws, rtol=0, atol=0)
    assert posterior.draws["labels"].shape == (4, 20, 30)
    assert len(posterior.draws["log_posterior"][:, -1].unique()) == 4
    assert posterior.labels.tolist() == classes.tolist()
    missing = np.isnan(values)
    assert np.abs(posterior.imputed().numpy() - three_waves(noise=0)[0])[missing].max() < 0.5

    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert (config["ranks"], config["shard"]) == (2, shard)
    [events] = (tmp_path / "tensorboard").iterdir()
    logged = EventAccumulator(str(events)).Reload().Scalars("log_posterior/mean")
    assert [event.step for event in logged] == list(range(10, 81, 10))
    assert logged[-1].value == pytest.approx(float(first["log_posterior"][:, -1].mean()))

    with pytest.warns(tfc.Notice, match=f"from 2 cpu ranks that share its {shard} to cpu"):
        longer = tfc.resume(tmp_path, draws=30, ranks=1, progress=False)
    assert torch.equal(longer.draws["labels"][:, :20], first["labels"])
    assert longer.labels.tolist() == classes.tolist()


@pytest.mark.long
def test_ranks_take_up_a_run_that_one_process_began(tmp_path):
    before = fit(None, shard=None, run_dir=tmp_path)
    after, _ = on_ranks(partial(resume, folder=tmp_path, draws=30, ranks=2))
    assert torch.equal(after["labels"][:, :20], before["labels"])


def slots_after_adapting(ranks):
    sampler, generator, found = bind(WAVELET, VALUES), random.seeded(ranks.rank), []
    for slots, clusters in [(12, (2, 12)), (12, (2, 9)), (16, (2, 9))]:
        labels = torch.arange(30).expand(2, -1) % clusters[ranks.rank]
        state = sampler.init(labels, generator)
        state["statistics"] = sampler.features(state).statistics(labels, slots)
        state |= sampler.draw_atoms(state, generator)
        state = ByChains(ranks).adapt(sampler, state, generator, True)
        assert torch.equal(state["labels"], labels)
        found.append(state["means"].shape[1])
    return found


def test_the_rank_with_the_most_clusters_sets_the_slots_of_all():
    assert on_ranks(slots_after_adapting) == [[15, 12, 12]] * 2


@pytest.mark.long
def test_each_concentration_keeps_its_own_chains():
    model = tfc.LocalFeatureMixture(concentration=(0.05, 30.0))
    (few, many), _ = on_ranks(partial(values_by_concentration, model))
    assert len(few) == len(many) == 2
    assert few.max() < many.min()


def values_by_concentration(model, ranks):
    posterior = tfc.fit(VALUES, model, **BRIEF, shard="chains", progress=False)
    return [team.draws["n_clusters"] for team in posterior.by_concentration.values()]


def keep_few_draws():
    history._MOST_LABELS, history._MOST_STATE_BYTES = 4 * 30 * 6, 50_000


@both_kinds
@pytest.mark.long
def test_the_ranks_thin_their_draws_as_one_process_would(shard):
    draws, _ = on_ranks(partial(fit, shard=shard), keep_few_draws)
    assert draws["labels"].shape == (4, 5, 30)


def converge_at_the_second_look():
    chains.FIRST_CONVERGENCE_CHECK = 5

    def verdict(call, original, posterior):
        return posterior.draws["labels"].shape == (4, 10, 30)

    wrap("torchfclust.Posterior._has_converged", verdict)


@both_kinds
def test_the_pooled_draws_decide_when_all_ranks_have_converged(shard):
    found = on_ranks(partial(fit, shard=shard, until_converged=True), converge_at_the_second_look)
    assert [draws["labels"].shape for draws in found] == [(4, 10, 30)] * 2


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), long_case(signal.SIGINT, 1)])
def test_a_signal_to_one_rank_stops_all_with_a_checkpoint(number, status, tmp_path):
    run = partial(fit, run_dir=tmp_path, checkpoint_every=None)
    lead, other = start_ranks(run, last_holds=(SWEEP, 14))
    assert [other.signal(number).finish().status, lead.finish().status] == [status] * 2
    assert [path.name for path in checkpoints(tmp_path)] == ["sweep-0000000020.ckpt"]


def spoil_a_chain_of_the_second_rank():
    def step(call, original, *arguments, **options):
        state, moves = original(*arguments, **options)
        if call == 23 and torch.distributed.get_rank() == 1:
            state["concentration"] = state["concentration"] * torch.tensor([1, torch.nan])
        return state, moves

    wrap("torchfclust.models.wavelet.sampler.WaveletSampler.step", step)


def test_a_chain_that_goes_non_finite_on_one_rank_stops_all(tmp_path):
    run = partial(fit, run_dir=tmp_path, checkpoint_every=None)
    for (message,), has_draws in on_ranks(partial(error_of, run), spoil_a_chain_of_the_second_rank):
        assert "chain 3 is not finite by sweep 23" in message
        assert has_draws
    assert tfc.load(tmp_path).n_draws == 10


def fill_the_disk():
    def save(call, original, *arguments):
        if call > 1:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        original(*arguments)

    wrap("torchfclust.runner.lightning.callbacks.save_tensors", save)


@pytest.mark.long
def test_a_full_disk_on_the_lead_stops_all_and_keeps_the_draws(tmp_path):
    found = on_ranks(partial(error_of, partial(fit, run_dir=tmp_path)), fill_the_disk)
    assert [(arguments[0], has_draws) for arguments, has_draws in found] == [
        (errno.ENOSPC, True)
    ] * 2


def round_otherwise_on_the_second_rank():
    def draw(call, original, *arguments):
        return original(*arguments) * (1 + 1e-9 * torch.distributed.get_rank())

    wrap("torchfclust.models.mixture.sampler.draw_concentration", draw)


def test_copies_that_part_are_noticed():
    run = partial(error_of, partial(fit, shard="curves"))
    for (message,), _ in on_ranks(run, round_otherwise_on_the_second_rank):
        assert "the ranks round differently" in message


def refusals(folder, ranks):
    attempts = [
        partial(fit, values=VALUES[ranks.rank :: 2]),
        partial(fit, seed=ranks.rank),
        partial(fit, values=VALUES[: 30 - 29 * ranks.rank]),
        partial(fit, chains=3),
        partial(fit, model=tfc.LocalFeatureMixture(concentration=(1.0, 2.0)), chains=6),
        partial(fit, model=tfc.SplineMixture(), shard="curves"),
        partial(fit, model=replace(WAVELET, offsets=True), shard="curves"),
        lambda _: tfc.fit(VALUES, ranks=4),
        partial(fit, run_dir=folder),
    ]
    return [error_of(attempt, ranks)[0][0] for attempt in attempts]


def test_bad_input_on_any_rank_is_refused_on_all(tmp_path):
    (tmp_path / "config.yaml").touch()
    first, second = on_ranks(partial(refusals, tmp_path))
    assert first == second
    causes = [
        "whole data and the same settings, but they differ in",
        "seed",
        "at least 2 curves",
        "use a multiple of 2",
        "use a multiple of 4",
        "SplineMixture does not support sharding its curves",
        "offsets cannot be sharded",
        "ranks is 4, but the launcher started 2",
        "is not part of a run",
    ]
    for message, cause in zip(first, causes, strict=True):
        assert cause in message


def fit_by_itself(ranks):
    return fit(ranks, values=VALUES[: 20 + ranks.rank], shard=None) if ranks.rank else None


def test_a_launchers_rank_that_asks_for_no_sharding_works_alone():
    assert on_ranks(fit_by_itself)[1]["labels"].shape == (4, 20, 21)


@pytest.mark.long
def test_a_run_of_more_ranks_than_the_machine_has_goes_on_in_one(tmp_path, monkeypatch):
    on_ranks(partial(fit, run_dir=tmp_path / "run"))
    folder = shutil.move(tmp_path / "run", tmp_path / "elsewhere")
    monkeypatch.setattr(os, "cpu_count", lambda: 1)
    with pytest.warns(tfc.Notice) as notices:
        assert tfc.resume(folder, draws=25, progress=False).n_draws == 25
    assert "the run had 2 ranks" in str(notices[0].message)


def resume_with_its_own_streams(ranks, folder):
    with warnings.catch_warnings(action="error", category=tfc.Notice):
        return resume(ranks, folder, draws=25)


@pytest.mark.parametrize("saved", sorted(SAVED.glob("*/*")), ids=lambda path: path.name)
def test_a_released_sharded_run_opens_and_resumes(saved, tmp_path):
    """Never regenerate these runs: add new ones."""
    folder = shutil.copytree(saved, tmp_path / "run")
    before = tfc.load(folder)
    assert before.labels.tolist() == pd.read_csv(folder / "labels.csv")["cluster"].tolist()
    after, _ = on_ranks(partial(resume_with_its_own_streams, folder=folder))
    assert after["labels"].shape == (4, 25, 30)
    assert torch.equal(after["labels"][:, :20], before.draws["labels"])


def tempered(ranks, **settings):
    """With chains that count as stuck until they are tempered."""
    tuning._slowest = lambda window: 1.0 if "swaps" in window else 1e9
    tuning._MOST_GROWTH = 1
    if "resumed" in settings:
        posterior = tfc.resume(settings["resumed"], draws=20, progress=False)
    else:
        settings = {"chains": 4, "warmup": 100, "draws": 20, "progress": False} | settings
        posterior = tfc.fit(three_waves()[0], WAVELET, **settings)
    return len(posterior.sampling.ladder), posterior.labels, posterior.draws


@both_kinds
def test_ranks_tune_and_temper_alike_and_resume_exactly(shard, tmp_path):
    (rungs, labels, whole), other = on_ranks(partial(tempered, shard=shard))
    assert (rungs, other[0], labels.tolist()) == (4, 4, three_waves()[1].tolist())
    on_ranks(partial(tempered, shard=shard, draws=10, run_dir=tmp_path))
    resumed = on_ranks(partial(tempered, resumed=tmp_path))[0][2]
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)

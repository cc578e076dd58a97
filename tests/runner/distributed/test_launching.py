"""The ways to get ranks: from `fit` itself, from torchrun, and from a Lightning Trainer."""

import os
import subprocess
import sys
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
import torch.distributed as dist

import torchfclust as tfc
from tests.support.marks import long_case
from tests.support.ranks import on_ranks
from tests.support.runs import BRIEF, VALUES, global_random_state
from tests.support.simulations import write_csv
from torchfclust.runner import budget
from torchfclust.runner.lightning.training import _Environment
from torchfclust.runner.settings import RunSettings

MODEL = tfc.WaveletMixture()
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def draws_of_fit(ranks, shard="chains"):
    return tfc.fit(VALUES, MODEL, **BRIEF, shard=shard, progress=False).draws


def assert_same_draws(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def surroundings():
    return dict(os.environ), torch.get_num_threads(), sys.excepthook, global_random_state()


def test_fit_starts_its_own_ranks_and_leaves_no_trace():
    before = surroundings()
    posterior = tfc.fit(VALUES, MODEL, **BRIEF, ranks=2, progress=False)
    assert surroundings() == before
    assert not dist.is_initialized()
    assert_same_draws(posterior.draws, on_ranks(draws_of_fit)[0])


def test_one_process_does_the_work_if_the_others_will_not_start(monkeypatch):
    monkeypatch.setattr(sys, "executable", "false")
    with pytest.warns(tfc.Notice, match="2 ranks could not be started"):
        posterior = tfc.fit(VALUES, MODEL, **BRIEF, ranks=2, progress=False)
    assert_same_draws(posterior.draws, draws_of_fit(None, None))


@pytest.mark.parametrize("shard", [long_case("chains"), long_case("curves")])
def test_torchrun_shards_the_command_line(shard, tmp_path):
    def torchrun(*arguments):
        launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
        address = ["--standalone", "--local-addr", "127.0.0.1"]
        command = [*launcher, *address, "-m", "torchfclust", *map(str, arguments), "--quiet"]
        done = subprocess.run(command, env=os.environ | LOOPBACK, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert done.stdout.count("Results:") == 1

    data, out = write_csv(tmp_path / "curves.csv", VALUES), tmp_path / "run"
    flags = ["--model", "wavelet", "--chains", 4, "--warmup", 10, "--draws", 10, "--out", out]
    torchrun("fit", data, *flags, *(["--shard", shard] if shard == "curves" else []))
    torchrun("resume", out, "--draws", 20)
    assert_same_draws(tfc.load(out).draws, on_ranks(partial(draws_of_fit, shard=shard))[0])


def module(shard="chains"):
    return tfc.GibbsModule(VALUES, MODEL, chains=4, warmup=10, shard=shard)


def trainer(steps, **settings):
    plain = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return pl.Trainer(max_steps=steps, accelerator="cpu", **plain | settings)


def draws_of_a_resumed_module(shard, folder, ranks):
    ddp = {"devices": 2, "strategy": "ddp"}
    saving = pl.callbacks.ModelCheckpoint(folder, "cut", every_n_train_steps=2)
    first = trainer(
        2, **ddp, plugins=_Environment(ranks), callbacks=saving, enable_checkpointing=True
    )
    first.fit(module(shard))
    resumed = module(shard)
    trainer(3, **ddp, plugins=_Environment(ranks)).fit(resumed, ckpt_path=folder / "cut.ckpt")
    return resumed.posterior().draws if ranks.rank else None  # one rank can ask by itself


@pytest.mark.parametrize("shard", ["chains", long_case("curves")])
def test_a_module_under_ddp_gives_the_draws_of_fit(shard, tmp_path):
    _, draws = on_ranks(partial(draws_of_a_resumed_module, shard, tmp_path))
    assert_same_draws(draws, on_ranks(partial(draws_of_fit, shard=shard))[0])
    alone = module()
    with pytest.warns(tfc.Notice, match="reseeded"):
        trainer(3).fit(alone, ckpt_path=tmp_path / "cut.ckpt")
    assert torch.equal(alone.posterior().draws["labels"][:, :10], draws["labels"][:, :10])


@pytest.mark.long
def test_a_module_comes_back_from_spawned_processes(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its port there
    spawned = module()
    trainer(3, devices=2, strategy="ddp_spawn").fit(spawned)
    assert_same_draws(spawned.posterior().draws, on_ranks(draws_of_fit)[0])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ranks": 0}, "ranks, unless auto,"),
        ({"shard": "rows"}, "shard must be"),
        ({"compile": "yes"}, "compile, unless auto,"),
        ({"compile": True, "shard": "curves"}, "cannot be compiled"),
        ({"ranks": 31, "shard": "curves"}, "31 ranks cannot share 30 curves"),
        ({"ranks": 3}, "use a multiple of 3"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(settings, cause, tmp_path):
    with pytest.raises(tfc.InputError, match=cause):
        tfc.fit(VALUES, MODEL, **settings, run_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("shard", "share"), [("curves", 0.25), ("chains", 0.98)])
def test_a_gpu_needs_room_only_for_its_own_share(shard, share):
    curves = tfc.Curves(torch.zeros(2000, 1000))
    alone, shared = (
        budget._needs(curves, MODEL, RunSettings(device="cuda:0", ranks=ranks, shard=shard), 4)
        for ranks in (1, 4)
    )
    assert shared["cuda:0"] <= share * alone["cuda:0"]

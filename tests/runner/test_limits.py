"""What is too large is refused before it is built. Every such input meets a child under a cap."""

import re
import resource
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.children import Child, command, limit, wrap
from tests.support.live_bytes import LiveBytes
from tests.support.runs import VALUES, data_for
from tests.support.simulations import EVERY_MODEL, punctured, quick_fit, three_waves, write_csv
from torchfclust import memory
from torchfclust.api.builtin import MODELS
from torchfclust.interface import Model
from torchfclust.runner import intake
from torchfclust.runner.settings import RunSettings

pytestmark = pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs Linux's limits")

FOUR_GB = limit(resource.RLIMIT_DATA, 4 * 10**9)
WAVELET = tfc.WaveletMixture()


def leave_free(size, kind=resource.RLIMIT_DATA):
    counter = "VmData" if kind == resource.RLIMIT_DATA else "VmSize"
    used = re.search(rf"{counter}:\s+(\d+)", Path("/proc/self/status").read_text())[1]
    limit(kind, 1024 * int(used) + size)()


def refusal(attempt, *before):
    """The message, from a child that never began to sample."""
    no_start = partial(wrap, "torchfclust.runner.chains.Chains.attach", None)
    status, _, message = Child(partial(message_of, attempt), FOUR_GB, no_start, *before).finish()
    assert status == 0
    return message


def message_of(attempt):
    with pytest.raises(tfc.InputError) as caught:
        attempt()
    return str(caught.value)


def test_every_model_has_an_estimate_of_its_own():
    assert all(kind.memory_needed is not Model.memory_needed for kind in MODELS.values())


@pytest.mark.parametrize("model", EVERY_MODEL.values(), ids=EVERY_MODEL)
def test_too_many_chains_are_refused_with_the_figure(model, tmp_path):
    attempt = partial(quick_fit, data_for(model), model, chains=10**7, run_dir=tmp_path / "run")
    figures = (
        r"would need about [\d,.]+ GB, but only [\d.]+ [GM]B is free .*use at most [\d,]+ chain"
    )
    assert re.search(figures, refusal(attempt))
    assert not (tmp_path / "run").exists()


def fit_noise(shape, model, **settings):
    quick_fit(np.random.default_rng(0).normal(size=shape), model, **settings)


def fit_a_view():
    quick_fit(np.broadcast_to(np.zeros(1000), (10**6, 1000)))


def fit_under_a_trainer():
    tfc.GibbsModule(VALUES, chains=10**7)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (fit_a_view, "a copy of 1,000,000 curves of 1,000 points would need about 11.1 GB"),
        (partial(fit_noise, (100, 50_000), None), "estimating priors from 100 curves"),
        (partial(fit_noise, (100, 50_000), tfc.WaveletMixture(besov=True)), "estimating priors"),
        (partial(fit_noise, (50_000, 100), tfc.SplineMixture()), "one chain alone needs"),
        (partial(fit_noise, (3000, 16), tfc.LocalFeatureMixture()), "one chain alone needs"),
        (partial(fit_noise, (1000, 8), WAVELET, chains=32, draws=10**6), "would need about"),
        (fit_under_a_trainer, "with 10,000,000 chains"),
    ],
    ids=["copy", "choice", "priors", "splines", "pairs", "draws", "GibbsModule"],
)
def test_large_data_are_refused(attempt, cause):
    assert cause in refusal(attempt, partial(leave_free, 200 * 10**6))


@pytest.mark.parametrize(
    ("kind", "name"), [(resource.RLIMIT_DATA, "ulimit -d"), (resource.RLIMIT_AS, "ulimit -v")]
)
def test_the_command_line_names_the_limit_in_one_line(kind, name, tmp_path):
    data = write_csv(tmp_path / "curves.csv", VALUES)
    fit = command("fit", data, "--chains", 10**6, "--out", tmp_path / "run")
    status, errors, _ = Child(fit, partial(leave_free, 10**9, kind)).finish()
    [line] = errors.splitlines()
    assert (status, name in line) == (2, True), line


def fit_as_many_chains_as_advised():
    attempt = partial(fit_noise, (60, 512), WAVELET, warmup=0, draws=2)
    advice = message_of(partial(attempt, chains=10**5))
    chains = int(re.search(r"use at most (\d+) chains", advice)[1])
    attempt(chains=chains - 5)
    return chains


def test_the_advice_can_be_followed():
    assert (
        Child(fit_as_many_chains_as_advised, partial(leave_free, 400 * 10**6)).finish().value > 50
    )


def fit_a_small_set_and_a_large():
    sets = {"small": VALUES, "large": np.broadcast_to(np.zeros(1000), (10**6, 1000))}
    return tfc.fit_many(sets, warmup=0, draws=2, progress=False).errors


def test_among_many_data_sets_only_the_large_one_is_refused():
    [(name, error)] = Child(fit_a_small_set_and_a_large, FOUR_GB).finish().value.items()
    assert (name, "would need about 11.1 GB" in error) == ("large", True)


def test_a_run_that_no_longer_fits_is_not_resumed(tmp_path, without_figures, monkeypatch):
    quick_fit(VALUES, WAVELET, warmup=0, draws=1, run_dir=tmp_path)
    monkeypatch.setattr(tfc.WaveletMixture, "memory_needed", lambda *_: 10**15)
    with pytest.raises(tfc.InputError, match="resume on a larger machine"):
        tfc.resume(tmp_path, draws=2)
    assert tfc.resume(tmp_path, progress=False).n_draws == 1


def ask_for_a_terabyte_in_sweep_13():
    def wrapper(call, original, *args):
        return torch.empty(2**38) if call == 13 else original(*args)

    wrap("torchfclust.runner.chains.Chains._sweep_once", wrapper)


def test_memory_that_runs_out_all_the_same_loses_no_whole_step(tmp_path):
    data, folder = write_csv(tmp_path / "curves.csv", VALUES), tmp_path / "run"
    fit = command("fit", data, "--warmup=4", "--out", folder, "--quiet")
    status, errors, _ = Child(fit, FOUR_GB, ask_for_a_terabyte_in_sweep_13).finish()
    [line] = errors.splitlines()
    assert (status, "memory ran out" in line) == (1, True), line
    assert tfc.load(folder).n_draws == 6


def compare_every_pair():
    values = three_waves(n=20_000, m=4)[0]
    posterior = quick_fit(values, WAVELET, chains=1, warmup=0, draws=1, init="one")
    return message_of(posterior.similarity)


def test_a_result_is_refused_too():
    message = Child(compare_every_pair, partial(leave_free, 10**9)).finish().value
    assert "a similarity matrix of shape (20000, 20000) would need about 1.6 GB" in message


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/jobs/7", {"jobs/memory.max": 900, "jobs/memory.current": 500}),
        (
            "4:memory:/jobs/7",
            {"memory/jobs/memory.limit_in_bytes": 900, "memory/jobs/memory.usage_in_bytes": 500},
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_limit_of_a_cgroup_above_counts_less_its_cached_files(
    line, files, tmp_path, monkeypatch
):
    statistics = Path(next(iter(files))).with_name("memory.stat")
    for name, content in files.items() | {
        (statistics, "anon 300\ninactive_file 200\ntotal_inactive_file 200"),
        ("jobs/7/memory.max", "max"),
        ("self/cgroup", line),
        ("meminfo", "MemAvailable: 1 kB"),
    }:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available() == (600, "under the cgroup's limit")
    (tmp_path / "self/cgroup").unlink()
    assert memory.available() == (1024, "on this machine")


@pytest.mark.parametrize("missing", [0, 0.05], ids=["whole", "gaps"])
@pytest.mark.parametrize("name", ["wavelet", "offsets", "subspace", "spline", "local"])
def test_an_estimate_follows_what_the_tensors_take(name, missing, monkeypatch):
    """It is larger, to allow for kept states and for memory that is freed but not given back."""
    monkeypatch.setattr("torchfclust.kernels.allocation.features._TILE_ELEMENTS_CPU", 2**16)
    curves, chains = tfc.Curves(punctured(three_waves(n=300, m=32)[0], missing)), 24
    run = intake.prepare(curves, EVERY_MODEL[name], RunSettings(chains=chains, engine="tensor"))
    with LiveBytes() as taken:
        run.attach(torch.device("cpu"))
        run.advance(1)
    assert 1 < run.model.memory_needed(curves, chains) / taken.peak < 3

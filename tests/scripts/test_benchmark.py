"""The benchmark's arithmetic, and the fairness of its peers. Nothing here depends on a clock."""

import os
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from scripts.benchmark import command, page
from scripts.benchmark.models import every_model
from scripts.benchmark.planted import contests, entrant, measure
from scripts.benchmark.planted.cases import CASES
from scripts.benchmark.planted.contenders import (
    CONTENDERS,
    DPGMM,
    JAGS,
    OURS,
    TENSOR,
    URN,
    entering,
)
from scripts.benchmark.planted.entrant import QUANTITIES, Entrant, Memory, Problem, Task
from scripts.benchmark.real import default_fits, sets, versions
from tests.support.simulations import three_waves
from torchfclust.api.builtin import MODELS
from torchfclust.runner import history, planning

SMALL, LARGE, OVERLAPPING = CASES
NAMED = {contender.name: contender for contender in CONTENDERS}


def task(case):
    return Task(case, "planted", "cpu", 1)


def installed(name):
    if excuse := NAMED[name].excuse(SMALL, "speed"):
        pytest.skip(excuse)
    return NAMED[name]


class Clockwork(Entrant):
    """Its sweeps take a stated time but for the first, and chain c is right from sweep 10 c."""

    def __init__(self, chains, seconds, log=None):
        self.chains, self.seconds, self.sweeps, self.log = chains, seconds, 0, log

    def seconds_for(self, sweeps):
        if self.log is not None:
            self.log.append((self, sweeps))
        self.sweeps += sweeps
        return sweeps * self.seconds + (self.sweeps == 1)

    def labels(self):
        return (torch.arange(self.chains)[:, None] * 10 <= self.sweeps) * torch.tensor([1, 1, 0, 0])


def test_rounds_are_taken_in_turn_and_every_sweep_is_paid_for():
    log = []
    fast, slow = Clockwork(8, 0.001, log), Clockwork(2, 0.03, log)
    fast.scans = 3
    found = measure.speeds([measure.Turn(fast, 3), measure.Turn(slow, 3, period=10)], rounds=3)
    assert log[-6:] == [(fast, 1000), (slow, 30)] * 3
    assert [speed.rate for speed in found] == pytest.approx([24_000, 2 / 0.03])
    assert found[1].seconds == pytest.approx(1 + slow.sweeps * 0.03)


@pytest.mark.parametrize(("limit", "expected"), [(100, (4, 4, 18.0, 30)), (9, (2, 4, 9.0, 12))])
def test_a_search_counts_the_start_and_ends_on_arrival_or_in_time(limit, expected):
    searcher = Clockwork(4, 0.5)
    searcher.seconds_to_start = 2
    assert measure.search(searcher, torch.tensor([0, 0, 1, 1]), limit) == expected


def test_the_clock_waits_for_a_gpu(monkeypatch):
    events = []
    monkeypatch.setattr(torch.cuda, "synchronize", events.append)
    entrant.seconds_of(lambda: events.append("work"), "cuda:1")
    assert events == ["cuda:1", "work", "cuda:1"]


def result(rate, effective=(), mean=0.0, scans=1):
    estimates = {f"q{i}": measure.Estimate(mean, 0.1, size, 1) for i, size in enumerate(effective)}
    speed = measure.Speed([rate], 10)
    return contests.Result(NAMED[OURS], 1, scans, speed, None, Memory(None), "", estimates)


@pytest.mark.parametrize(
    ("judge", "ours", "peer", "words"),
    [
        (contests.sweep_verdict, result(80), result(100), "1.25, met"),
        (contests.sweep_verdict, result(80, scans=2), result(100), "2.50, **missed**"),
        (contests.mixing_verdict, result(1, [9e4, 60]), result(1, [50, 900]), "1.20, met"),
        (contests.mixing_verdict, result(1, [9e4, 40]), result(1, [50, 900]), "0.800, **missed**"),
        (contests.mixing_verdict, result(1, [6e3]), result(1, [5]), "too few effective"),
        (contests.mixing_verdict, result(1, [6e3]), result(1, [50], 1), "posteriors differ"),
        (contests.mixing_verdict, result(1, [6e3]), None, "not measured"),
        (contests.search_verdict, measure.Search(8, 8, 9.0, 3), 18.0, "0.500, met"),
        (contests.search_verdict, measure.Search(8, 8, 27.0, 3), 18.0, "1.50, **missed**"),
        (contests.search_verdict, measure.Search(7, 8, 9.0, 3), 18.0, "**missed**"),
    ],
)
def test_verdicts(judge, ours, peer, words):
    assert words in judge(ours, peer).result


def fit(seconds=1.0, converged=True, effective=400.0, shift=0.0):
    similarity = np.eye(3) + shift * (1 - np.eye(3))
    measures = seconds, converged, effective, 1, 1, 1, (1.0,)
    return versions.Fit("", *measures, similarity, None, None)


def test_the_counts_and_ratios_of_real_sets():
    old = fit(seconds=4.0, effective=10.0)
    rows = [default_fits.Row(Path(f"{i}.csv"), [fit(), fit()], old) for i in range(7)]
    rows += [default_fits.Row(Path(f"{i}.npz"), [fit(), fit(shift=0.1)], old) for i in range(30)]
    rows.append(default_fits.Row(Path("Plane.npz"), [fit(effective=100.0), fit(shift=0.2)], old))
    rows.append(default_fits.Row(Path("ECG200.npz"), [fit(), fit(converged=False, shift=0.9)], old))
    assert [verdict.result for verdict in default_fits.verdicts(rows)] == [
        "7, met", "31, met", "1, **missed**", "0.250, met",
        "160, met", "40.0, **missed**", "not measured",
    ]  # fmt: skip
    assert "31 converge with both seeds, and 32 with seed 0" in default_fits.summary(rows)
    assert "on 37 of all 39, and on 37 of the 38 that converge" in default_fits.summary(rows)
    assert all("undecided" in verdict.result for verdict in default_fits.verdicts(rows[1:])[:4])


@pytest.fixture
def data(tmp_path):
    (tmp_path / "ucr").mkdir()
    values, classes = three_waves()
    np.savez(tmp_path / "ucr" / "Plane.npz", values=values, labels=classes)
    np.savetxt(tmp_path / "growth.meta.csv", classes, "%d", header="label", comments="")
    np.savetxt(tmp_path / "growth.csv", values, delimiter=",")
    return tmp_path


# An earlier version, whose fits report a figure that ours never would.
RELEASE = """
from types import SimpleNamespace as Bag
import torch

SubspaceMixture, Notice, read_curves = object, UserWarning, str

def fit(curves, model, *, progress, device, warmup, draws, seed=0, chains=8, init=None):
    checks = Bag(ess={"a": 777.0, "b": 1.0}, rhat={"a": 1}, nearly_constant=["b"], converged=True)
    ones = torch.ones(2, 2, 2)
    return Bag(
        diagnostics=checks, model=model, traces={"n_clusters": ones}, draws={"labels": ones},
        similarity=lambda: ones, labels=torch.zeros(30),
    )
"""


def test_real_sets_are_fitted_by_us_and_by_the_release(data):
    (data / "old" / "torchfclust").mkdir(parents=True)
    (data / "old" / "torchfclust" / "__init__.py").write_text(RELEASE)
    flags = ["--data", data, "--release", data / "old", "--page", data / "page.md"]
    command.main(["--device", "cpu", "--quick", "--only", "real", "tensor", *map(str, flags)])
    lines = (data / "page.md").read_text("utf-8").splitlines()
    rows = [line.split(" | ") for line in lines if line.startswith(("| growth", "| Plane"))]
    assert [row[0] for row in rows] == ["| growth", "| Plane", "| Plane", "| Plane"]
    assert ["777" in row for row in rows] == [True, True, False, True]
    assert next(line for line in lines if line.startswith("| UCR |")).endswith("| 0.000 |")
    assert not any("Plane" in line and "not measured" in line for line in lines)


def test_a_checkout_that_is_not_the_one_imported_is_refused(data):
    with closing(versions.Version(data, 1)) as version, pytest.raises(ChildProcessError):
        version.fit(data / "growth.csv")


def test_without_data_the_real_sections_say_so_and_write_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv(sets.DATA_SETTING, raising=False)
    command.main(["--only", "real", "tensor", "--page", str(tmp_path / "page.md")])
    assert capsys.readouterr().out.count("name a folder of data") == 2
    assert not (tmp_path / "page.md").exists()


def test_a_section_replaces_only_its_own_block_and_targets(tmp_path):
    path = tmp_path / "speed.md"
    for kind, name, text in [
        ("cpu", "b", "old"), ("cpu", "a", "kept"), ("cuda", "b", "other"), ("cpu", "b", "new"),
    ]:  # fmt: skip
        page.write(path, kind, name, page.Section([text], [("x", "y", text)]), ["a", "b"])
        path.write_text(path.read_text() + f"\nAfter {kind} {name}.\n")
    written = path.read_text()
    assert written.startswith("<!-- begin cpu targets -->")
    assert "--- |\n| a | x | y | kept |\n| b | x | y | new |\n<!-- end cpu targets" in written
    assert "--- |\n| b | x | y | other |\n<!-- end cuda targets" in written
    assert all(f"-->\n{text}\n<!--" in written for text in ("kept", "other", "new"))
    assert ("old" in written, written.count("After")) == (False, 4)


def test_the_manual_has_a_place_for_every_block_with_the_targets_first():
    manual = page.PAGE.read_text("utf-8")
    blocks = [f"{kind} {n}" for kind in ("cpu", "cuda") for n in ("targets", *command.SECTIONS)]
    places = [manual.index(f"<!-- {end} {b} -->") for b in blocks for end in ("begin", "end")]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("flags", "is_written"), [([], True), (["--quick"], False), (["--only", "small"], False)]
)
def test_only_a_full_run_writes_the_manual(flags, is_written, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "PAGE", tmp_path / "speed.md")
    monkeypatch.setattr(command, "run", lambda *_: page.Section(["tables"]))
    command.main(["--device", "cpu", *flags])
    assert page.PAGE.exists() == is_written


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--device", "mps"], "float64"),
        (["--page", "no/where.md"], "folder"),
        (["--release", "no/where"], "checkout"),
        (["--sets", "Nothing"], "no set named Nothing"),
        (["--genes", "10"], "--genes goes with --only many"),
        (["--only", "small", "--full"], "--full goes with"),
        (["--only", "reading", "--curves", "0"], "must be positive"),
        (["--only", "memory", "--cases", "("], "regular expression"),
        (["--only", "memory", "--page", "page.md"], "only print"),
    ],
)
def test_bad_flags_are_refused_before_the_run(flags, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(flags)
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("case", [LARGE, OVERLAPPING], ids=lambda case: case.name)
def test_a_case_with_no_peer_installed(case, monkeypatch):
    monkeypatch.setattr(contests, "Hosted", lambda contender, task: contender.build(task))
    absent, tiny = {"module": None, "program": "an-absent-program"}, task(case.shrunk())
    contenders = [replace(c, **absent) if c.module or c.program else c for c in entering(tiny)]
    paragraphs, verdicts = contests.hold(tiny, [c for c in contenders if c.name != URN])
    text = "".join(paragraphs)
    assert "Skipped JAGS: the program `an-absent-program` is not installed." in paragraphs
    assert all(f"| {engine} engine, 1 scan" in text for engine in ("fused", "tensor"))
    assert ("The least, a second" in text) == case.overlaps
    measured = [verdict.result != "not measured" for verdict in verdicts]
    assert measured == ([False] if case.overlaps else [True, True])


def test_the_tensor_engine_has_no_second_row_where_it_is_the_default(monkeypatch):
    monkeypatch.setattr(planning, "_MOST_FUSED_COST", 0)
    assert TENSOR not in [contender.name for contender in entering(task(SMALL.shrunk()))]


def test_only_the_urn_has_its_numba_settings_changed():
    quick = task(SMALL)._replace(is_quick=True)
    assert [c.name for c in CONTENDERS if c.environment(quick)] == [URN]
    flags = [NAMED[URN].environment(each)["NUMBA_DISABLE_JIT"] for each in (quick, task(SMALL))]
    assert flags == ["1", "0"]


def test_our_traces_hold_every_timed_sweep_however_long_the_run(monkeypatch):
    monkeypatch.setattr(history, "_MOST_DRAWS", 16)
    ours = NAMED[OURS].build(task(OVERLAPPING.shrunk()))
    ours.seconds_for(45)
    assert {ours.traces()[name].shape for name in QUANTITIES} == {(2, 45)}


def test_every_model_has_data_to_be_timed_on():
    assert every_model.SIMULATIONS.keys() == MODELS.keys()


def test_the_overlapping_clusters_leave_labels_in_doubt():
    curves, classes = replace(OVERLAPPING, n=3000).data()
    means = torch.stack([curves.values[classes == k].mean(0) for k in range(3)])
    assert 0.08 < (torch.cdist(curves.values, means).argmin(1) != classes).double().mean() < 0.16


def estimates_of(contender, sweeps, chains):
    tiny = replace(OVERLAPPING, n=12, m=4, chains=chains, warmup=100)
    with closing(contender.build(task(tiny))) as built:
        built.seconds_for(sweeps)
        return measure.estimates(built.traces())


@pytest.fixture(scope="module")
def errors_from_ours():
    ours = estimates_of(NAMED[OURS], 300, chains=64)
    return lambda theirs: max(ours[name].errors_from(theirs[name]) for name in QUANTITIES)


@pytest.mark.long
@pytest.mark.parametrize("name", [URN, JAGS])
def test_a_peer_samples_our_posterior(name, errors_from_ours, monkeypatch):
    peer, right = installed(name), Problem.of
    assert errors_from_ours(estimates_of(peer, 10_000, 1)) < measure.MOST_ERRORS_APART
    monkeypatch.setattr(Problem, "of", lambda c: right(c)._replace(concentration_prior=(2.0, 8.0)))
    assert errors_from_ours(estimates_of(peer, 10_000, 1)) > measure.MOST_ERRORS_APART


def test_jags_starts_where_it_is_told_and_its_complaints_are_heard():
    case = replace(SMALL, n=19, m=32)
    with closing(installed(JAGS).build(task(case))) as jags:
        assert jags.labels()[0, :16].equal(case.data()[1][:16])
        with pytest.raises(RuntimeError, match="not found"):
            jags._console.run("monitor nothing")


def test_dpgmm_carries_the_planted_clusters_and_leaves_wandb_off():
    case = replace(LARGE, n=100, m=32)
    peer = installed(DPGMM).build(task(case))
    peer.seconds_for(1)
    assert len(peer.labels().unique()) == len(case.data()[1].unique())
    assert (os.environ["WANDB_MODE"], sys.modules["wandb"].run) == ("disabled", None)


@pytest.mark.long
def test_a_quick_run_in_real_processes(tmp_path):
    manual, path = page.PAGE.read_bytes(), tmp_path / "page.md"
    line = [sys.executable, "-m", "scripts.benchmark", "--quick", "--page", path]
    subprocess.run(line, cwd=page.PAGE.parents[1], check=True, timeout=600)
    written = path.read_text("utf-8")
    names = [contender.name for contender in entering(task(SMALL)._replace(is_quick=True))]
    assert all(name in written for name in [*names, *(m.__name__ for m in MODELS.values())])
    assert page.PAGE.read_bytes() == manual

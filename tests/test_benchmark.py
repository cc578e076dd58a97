"""The benchmark's arithmetic, and the fairness of its peers. Nothing here depends on a clock."""

import os
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import pytest
import torch

from scripts.benchmark import command, contests, entrant, every_model, measure, page, targets
from scripts.benchmark.cases import CASES
from scripts.benchmark.contenders import CONTENDERS, DPGMM, JAGS, PRODUCT, URN
from scripts.benchmark.entrant import QUANTITIES, Entrant, Memory, Problem, Task
from torchfclust.models import MODELS

SMALL, LARGE, OVERLAPPING = CASES
NAMED = {contender.name: contender for contender in CONTENDERS}
KEPT = "torchfclust, kept draws"


def task(case):
    return Task(case, "planted", "cpu", 1, {})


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
    found = measure.speeds([measure.Turn(fast, 3), measure.Turn(slow, 3, period=10)], rounds=3)
    assert log[-6:] == [(fast, 1000), (slow, 30)] * 3
    assert [speed.rate for speed in found] == pytest.approx([8000, 2 / 0.03])
    assert found[1].seconds == pytest.approx(1 + slow.sweeps * 0.03)


@pytest.mark.parametrize(("limit", "expected"), [(100, (4, 4, 15.0, 30)), (6, (2, 4, 6.0, 12))])
def test_a_search_ends_when_the_chains_arrive_or_the_time_is_up(limit, expected):
    assert measure.search(Clockwork(4, 0.5), torch.tensor([0, 0, 1, 1]), limit) == expected


def test_the_clock_waits_for_a_gpu(monkeypatch):
    events = []
    monkeypatch.setattr(torch.cuda, "synchronize", events.append)
    entrant.seconds_of(lambda: events.append("work"), "cuda:1")
    assert events == ["cuda:1", "work", "cuda:1"]


def result(name, rate, effective=(), mean=0.0):
    estimates = {f"q{i}": measure.Estimate(mean, 0.1, size, 1) for i, size in enumerate(effective)}
    speed = measure.Speed([rate], 10)
    return contests.Result(NAMED[name], 1, speed, None, Memory(None), "", estimates)


@pytest.mark.parametrize(
    ("case", "ours", "peer", "words"),
    [
        ("small", result(KEPT, 100), result(URN, 100), "1.00, met"),
        ("large", result(KEPT, 140), result(URN, 100), "1.40, **missed**"),
        ("large", result(KEPT, 60), result(PRODUCT, 100), "1.67, met"),
        ("large", result(KEPT, 40), result(PRODUCT, 100), "2.50, **missed**"),
        ("small", result(KEPT, 999), result(DPGMM, 1), "999, **missed**"),
        ("overlapping", result(KEPT, 1, [9e4, 6e3]), result(JAGS, 1, [50, 900]), "120, met"),
        ("overlapping", result(KEPT, 1, [6e3]), result(JAGS, 1, [5]), "too few effective"),
        ("overlapping", result(KEPT, 1, [6e3]), result(JAGS, 1, [50], 1), "posteriors differ"),
        ("overlapping", result(KEPT, 1, [6e3]), result(URN, 1, [50]), "not measured"),
    ],
)
def test_verdicts(case, ours, peer, words):
    assert words in targets.verdicts({case: [ours, peer]})


def test_each_device_keeps_its_own_block(tmp_path):
    path = tmp_path / "speed.md"
    path.write_text("# Speed\n\n<!-- begin cpu -->\nold\n<!-- end cpu -->\n\nThe method.\n")
    for kind, text in [("cuda", "first"), ("cpu", "new"), ("cuda", "second")]:
        page.write(path, kind, text)
    assert path.read_text() == (
        "# Speed\n\n<!-- begin cpu -->\nnew\n<!-- end cpu -->\n\nThe method.\n\n"
        "<!-- begin cuda -->\nsecond\n<!-- end cuda -->\n"
    )


@pytest.mark.parametrize(
    ("flags", "is_written"), [([], True), (["--quick"], False), (["--only", "small"], False)]
)
def test_only_a_full_run_writes_the_manual(flags, is_written, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "PAGE", tmp_path / "speed.md")
    monkeypatch.setattr(command, "report", lambda *_: ["tables"])
    command.main(["--device", "cpu", *flags])
    assert page.PAGE.exists() == is_written


@pytest.mark.parametrize(
    ("flags", "cause"), [(["--device", "mps"], "float64"), (["--page", "no/where.md"], "folder")]
)
def test_bad_flags_are_refused_before_the_run(flags, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(flags)
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("case", [SMALL, OVERLAPPING], ids=lambda case: case.name)
def test_a_case_with_no_peer_installed(case, monkeypatch):
    monkeypatch.setattr(contests, "Hosted", lambda contender, task: contender.build(task))
    absent = {"module": None, "program": "a-program-that-is-absent"}
    contenders = [replace(c, **absent) if c.module or c.program else c for c in CONTENDERS]
    contenders = [c for c in contenders if not c.device]  # those need processes of their own
    results, paragraphs = contests.hold(task(replace(case.shrunk(), rounds=4)), contenders)
    assert KEPT in [each.contender.name for each in results]
    assert "Skipped JAGS: the program `a-program-that-is-absent` is not installed." in paragraphs
    assert ("The least, a second" in "".join(paragraphs)) == case.overlaps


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
    ours = estimates_of(NAMED[KEPT], 300, chains=64)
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
    assert all(name in written for name in [*NAMED, *(model.__name__ for model in MODELS.values())])
    assert page.PAGE.read_bytes() == manual

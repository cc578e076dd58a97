"""Recorded and compiled sweeps. The compiler takes minutes, so most tests play the record."""

import contextlib
import warnings
from functools import cache, partial

import pytest
import torch
import yaml

import torchfclust as tfc
from tests.models.wavelet import test_enumeration as wavelet
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, p_value
from tests.support.marks import long_case
from tests.support.runs import BRIEF, VALUES, assert_same, data_for
from tests.support.samplers import FIXED_MODEL, bind
from tests.support.simulations import EVERY_MODEL, three_waves
from torchfclust import random
from torchfclust.runner import planning
from torchfclust.runner.compile import compiled as compiling
from torchfclust.runner.compile import rewrites
from torchfclust.runner.compile.capture import Captured
from torchfclust.runner.compile.compiled import Compiled
from torchfclust.runner.compile.recording import Recording
from torchfclust.runner.precision import full_precision
from torchfclust.runner.settings import RunSettings


@pytest.fixture
def unfused(monkeypatch):
    monkeypatch.setattr(compiling, "fuse", lambda graph: graph)


@pytest.fixture(autouse=True)
def no_quiet_fallback():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the sweep could not be", tfc.Notice)
        yield


@cache
def recorded_sweep():
    sampler = bind(FIXED_MODEL, wavelet.DATA["gaps"])
    state = sampler.init(torch.zeros(2000, 5, dtype=torch.long), random.seeded(0))
    return Recording(sampler.step, state), state


def agreement(fuse):
    (recording, state), generator = recorded_sweep(), random.seeded(1)
    run, names = recording.played_by(fuse(recording.graph)), list(state)
    for _ in range(wavelet.SWEEPS):
        state, _ = recording.nested(run([state[name] for name in names], generator))
    return p_value(state["labels"], wavelet.exact(FIXED_MODEL, "gaps"))


def test_a_recorded_sweep_is_exact():
    assert agreement(lambda graph: graph) > PASS_ABOVE


def test_noise_that_is_frozen_into_the_graph_is_caught():
    entries, first = len(recorded_sweep()[1]), []

    def frozen(graph):
        def run(*inputs):
            first.append(inputs[entries:])
            return graph(*inputs[:entries], *first[0])

        return run

    assert agreement(frozen) < FAIL_BELOW


@pytest.mark.long
@pytest.mark.exactness
def test_a_compiled_sweep_is_exact():
    assert agreement(compiling.fuse) > PASS_ABOVE


@pytest.mark.parametrize("name", [long_case(name) for name in EVERY_MODEL])
@pytest.mark.usefixtures("unfused")
def test_every_model_can_be_recorded(name):
    model = EVERY_MODEL[name]
    posterior = tfc.fit(data_for(model), model, **BRIEF, compile=True, progress=False)
    assert len(posterior.traces["log_posterior"].unique()) > BRIEF["draws"]


def test_the_rewrites_change_no_result(monkeypatch):
    monkeypatch.setattr(rewrites, "_FEWEST_VALUES", 0)

    def function(state, generator):
        values, labels = state["values"], state["labels"][:, None]
        changed = values.clone().scatter_(1, labels, -torch.inf)
        return values.gather(1, labels), changed.gather(1, labels), changed.exp().cumsum_(1)

    values = torch.randn(2, 5, 7, generator=random.seeded(0))
    state = {"values": values, "labels": values.argmax(1)}
    graph = Recording(function, state).graph
    assert not any(word in graph.code for word in ("aten.gather", "aten.scatter", "aten.cumsum"))
    torch.testing.assert_close(tuple(graph(*state.values())), function(state, None))


@pytest.mark.parametrize("fused", [long_case(False), long_case(True)])
def test_a_compiled_run_resumes_exactly(fused, tmp_path, request, without_figures):
    if not fused:
        request.getfixturevalue("unfused")
    values, classes = three_waves()
    model = tfc.SubspaceMixture()
    fit = partial(tfc.fit, values, model, chains=4, warmup=40, compile=True, progress=False)
    fit(draws=7, run_dir=tmp_path)
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["compile"] is True
    resumed = tfc.resume(tmp_path, draws=20, progress=False)
    assert_same(resumed, fit(draws=20))
    assert resumed.labels.tolist() == classes.tolist()


@pytest.mark.usefixtures("unfused")
def test_new_shapes_are_compiled_afresh():
    def total(state, generator):
        return state["labels"].view(len(state["labels"]), 1).sum()

    compiled, generator = Compiled(total), random.seeded(0)
    assert [int(compiled({"labels": torch.ones(n)}, generator)) for n in (2, 3, 3)] == [2, 3, 3]


def test_a_sweep_that_reads_a_value_back_is_not_recorded():
    def largest(state, generator):
        return state["labels"][state["labels"].nonzero()[:, 0].tolist()]

    compiled = Compiled(largest)
    with pytest.warns(tfc.Notice, match="could not be compiled"):
        compiled({"labels": torch.tensor([1, 0])}, random.seeded(0))
    assert compiled({"labels": torch.tensor([0, 5])}, random.seeded(0)).tolist() == [5]


def test_without_a_compiler_the_run_is_eager_and_says_so(monkeypatch):
    def refuse(*_):
        raise RuntimeError("No working C++ compiler found\nin a long list of places")

    monkeypatch.setattr(compiling, "Recording", refuse)
    fit = partial(tfc.fit, VALUES, tfc.WaveletMixture(), **BRIEF, progress=False)
    with pytest.warns(tfc.Notice, match=r"runs more slowly \(No working C\+\+ compiler found\)"):
        fallen_back = fit(compile=True)
    assert_same(fallen_back, fit(engine="tensor"))


@pytest.mark.parametrize(
    ("settings", "compiles"),
    [
        ({}, False),
        ({"draws": 10**5}, True),
        ({"draws": 10**5, "until_converged": True}, False),
        ({"draws": 10**5, "shard": "curves"}, False),
        ({"draws": 10**5, "compile": False}, False),
        ({"draws": 10**5, "device": "cpu"}, False),
    ],
)
def test_only_runs_that_repay_it_are_compiled(settings, compiles):
    settings = RunSettings(**{"device": "cuda:0"} | settings)
    assert planning.compiles(tfc.WaveletMixture(), settings) is compiles
    assert not planning.compiles(tfc.SpatialPartition(), settings)


def test_a_captured_sweep_goes_through_fixed_buffers(monkeypatch):
    """With a stand-in for a CUDA graph, which like the real one knows only the first tensors."""
    seen = {}

    def double(inputs, generator):
        seen.update(source=inputs[0], result=2 * inputs[0])
        return [seen["result"]]

    class Graph:
        def register_generator_state(self, generator):
            seen["stream"] = generator

        def replay(self):
            torch.mul(seen["source"], 2, out=seen["result"])

    monkeypatch.setattr(torch.cuda, "CUDAGraph", Graph)
    monkeypatch.setattr(torch.cuda, "graph", lambda graph: contextlib.nullcontext())
    first, generator = torch.ones(1), random.seeded(0)
    with full_precision():
        captured = Captured(double, [first], generator)
        results = [captured([torch.tensor([value])], generator)[0] for value in (3.0, 4.0)]
    assert [float(each) for each in (first, *results)] == [1, 6, 8]
    assert seen["stream"] is generator

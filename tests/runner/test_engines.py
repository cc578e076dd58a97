"""Which engine a run gets, what it says about that, and what it does when Numba fails it."""

import copy
import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch

import torchfclust as tfc
from tests.support.runs import BRIEF, VALUES, assert_same
from tests.support.simulations import three_waves
from torchfclust.cli import main
from torchfclust.interface import Problem
from torchfclust.kernels.fused import jit
from torchfclust.posterior.diagnostics.convergence import effective_sample_size
from torchfclust.runner import planning
from torchfclust.runner.settings import RunSettings

pytestmark = pytest.mark.usefixtures("without_figures")

WAVELET = tfc.WaveletMixture()


def fit(model=WAVELET, **settings):
    return tfc.fit(VALUES, model, **{"progress": False, "device": "cpu"} | BRIEF | settings)


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (tfc.SubspaceMixture(), "fused"),
        (tfc.WaveletMixture(noise="shared", besov=True), "fused"),
        (tfc.LocalFeatureMixture(), "fused"),
        (tfc.WaveletMixture(offsets=True), "tensor"),
        (tfc.GraphPartition(), "tensor"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_small_data_on_a_cpu_get_the_fused_engine_where_it_applies(model, engine):
    assert fit(model).sampling[:2] == (engine, "cpu")


@pytest.mark.parametrize(
    ("n", "settings", "engine"),
    [
        (2000, {}, "fused"),
        (2000, {"engine": "tensor"}, "tensor"),
        (2000, {"device": "cuda:0"}, "tensor"),
        (2000, {"ranks": 2}, "tensor"),
        (2000, {"compile": True}, "tensor"),
        (50_000, {}, "tensor"),
        (50_000, {"engine": "fused"}, "fused"),
    ],
)
def test_auto_goes_by_device_and_size(n, settings, engine):
    curves, chosen = tfc.Curves(torch.zeros(n, 64)), RunSettings(**{"device": "cpu"} | settings)
    assert planning.engine(Problem(curves, WAVELET, {}), chosen) == engine


@pytest.mark.parametrize(
    ("model", "settings", "cause"),
    [
        (WAVELET, {"engine": "fast"}, "engine must be"),
        (tfc.WaveletMixture(offsets=True), {}, "does not cover this WaveletMixture"),
        (WAVELET, {"ranks": 2}, "not between ranks"),
        (WAVELET, {"compile": True}, "compile is for the tensor engine"),
    ],
)
def test_an_engine_that_cannot_run_is_refused_before_anything_is_written(
    model, settings, cause, tmp_path
):
    with pytest.raises(tfc.InputError, match=cause):
        fit(model, **{"engine": "fused"} | settings, run_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_a_run_names_its_engine_and_keeps_it(engine, tmp_path, capsys):
    whole = fit(engine=engine, draws=30)
    fit(engine=engine, run_dir=tmp_path)
    config = tmp_path / "config.yaml"
    config.write_text(config.read_text().replace(f"engine: {engine}", "engine: auto"))
    assert main(["resume", str(tmp_path), "--draws=30"]) == 0
    assert f"Engine: {engine}, on cpu." in capsys.readouterr().err
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [summary[key] for key in whole.sampling._fields] == [engine, "cpu", 1, [1.0]]
    assert_same(tfc.load(tmp_path), whole)


def test_a_run_from_before_there_were_two_engines_stays_on_the_tensor_one(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "saved/format-1/subspace", tmp_path / "run")
    longer = tfc.resume(folder, draws=tfc.load(folder).n_draws + 2, progress=False)
    assert longer.sampling == ("tensor", "cpu", 1, (1.0,))


def test_the_tensor_engine_stands_in_where_the_fused_one_cannot_go(tmp_path):
    first = fit(run_dir=tmp_path)
    with pytest.warns(tfc.Notice, match="tensor engine takes over"):
        moved = tfc.resume(tmp_path, draws=30, ranks=2, progress=False)
    back = tfc.resume(tmp_path, draws=40, ranks=1, progress=False)
    assert [each.sampling.engine for each in (first, moved, back)] == ["fused", "tensor", "fused"]
    assert back.labels.tolist() == first.labels.tolist() == three_waves()[1].tolist()


def test_a_module_that_has_run_can_be_copied():
    module = tfc.GibbsModule(VALUES, WAVELET, chains=2, warmup=5)
    options = {"logger": False, "enable_checkpointing": False, "accelerator": "cpu"}
    pl.Trainer(max_steps=1, **options).fit(module)
    twins = [module, copy.deepcopy(module), pickle.loads(pickle.dumps(module))]
    for each in twins:
        pl.Trainer(max_steps=1, **options).fit(each)
        assert each.posterior().sampling.engine == "fused"
        assert_same(each.posterior(), module.posterior())


def in_a_new_process(before="", **environment):
    program = f"""
import sys
{before}
import torchfclust as tfc
posterior = tfc.fit(tfc.doppler_curves(30, 16)[0], tfc.WaveletMixture(), warmup=5, draws=5)
print(posterior.sampling.engine, *sys.modules.keys() & {{"pytorch_lightning", "matplotlib"}})
"""
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_later_process_compiles_nothing_and_imports_neither_lightning_nor_matplotlib():
    fit()
    done = in_a_new_process()
    assert done.stdout.split() == ["fused"]
    assert "Compiling" not in done.stderr


def test_without_numba_a_fit_runs_and_says_why_it_is_slower():
    done = in_a_new_process("sys.modules['numba'] = None")
    assert done.stdout.split() == ["tensor"]
    assert "Numba does not work (ModuleNotFoundError" in done.stderr


def doubled(values):
    values[0] *= 2


def test_the_cache_says_when_it_compiles_and_when_it_cannot_be_used(tmp_path, monkeypatch, capsys):
    def compiles():
        jit._load.cache_clear()
        values = torch.ones(1).numpy()
        jit.load(doubled, values)(values)
        assert values[0] == 2
        return "Compiling" in capsys.readouterr().err

    monkeypatch.setattr(jit, "_load", jit.functools.cache(jit._load.__wrapped__))
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", str(tmp_path))
    assert [compiles(), compiles()] == [True, False]

    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(b"damaged")
    with pytest.warns(tfc.Notice, match="cache cannot be used"):
        assert compiles()

    def refuse(self):
        raise PermissionError("read-only")

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    with pytest.warns(tfc.Notice, match="cache cannot be used.*slower"):
        assert compiles()


def test_long_noisy_curves_do_not_start_in_clusters_of_their_own():
    values = torch.randn(60, 256, generator=torch.Generator().manual_seed(0))
    settings = {"warmup": 20, "draws": 20, "progress": False}
    posterior = tfc.fit(values, WAVELET, **settings)
    assert posterior.sampling.engine == "fused"
    assert posterior.draws["n_clusters"].max() < 20
    assert tfc.fit_many([values], WAVELET, **settings).labels["0"].max() < 20


def test_fit_many_agrees_between_the_engines():
    sets = [three_waves()[0], VALUES[:, :12]]
    settings = {"chains": 16, "warmup": 40, "draws": 60, "progress": False}
    fused, tensor = (tfc.fit_many(sets, engine=each, **settings) for each in ("fused", "tensor"))
    assert fused.labels["0"].tolist() == tensor.labels["0"].tolist() == three_waves()[1].tolist()
    noise = fused.table["noise"].tolist()
    assert noise == pytest.approx(tensor.table["noise"].tolist(), rel=0.01)
    assert noise != tensor.table["noise"].tolist()
    assert tfc.fit_many(sets, **settings).table["noise"].tolist() == noise


@pytest.mark.parametrize("name", ["growth", "ucr_ecg200"])
def test_the_engines_agree_on_real_data(name, real_data):
    curves = tfc.read_curves(real_data(f"{name}.csv"))
    both = [
        tfc.fit(curves, engine=engine, chains=16, warmup=99, draws=draws, progress=False)
        for engine, draws in (("fused", 1500), ("tensor", 400))
    ]
    for quantity in both[0].traces:
        traces = [each.traces[quantity].double()[:, 100:] for each in both]
        error = sum(trace.var() / effective_sample_size(trace) for trace in traces) ** 0.5
        assert abs(traces[0].mean() - traces[1].mean()) < 4 * error
    assert (both[0].similarity() - both[1].similarity()).abs().mean() < 0.02

"""Many data sets in shared batches."""

import shutil
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.benchmark.simulated.splice_genes import gene
from tests.models.wavelet import reference
from tests.support import enumeration
from tests.support.children import Child
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE, p_value
from tests.support.samplers import FIVE_CURVES, FIXED_MODEL, run, with_gaps
from tests.support.simulations import punctured, quick_fit, three_waves, write_csv
from torchfclust.cli import main
from torchfclust.many import batches
from torchfclust.models.wavelet import padded

OFFSETS = tfc.WaveletMixture(offsets=True)
SHORT = {"chains": 2, "warmup": 10, "draws": 10, "progress": False}
SETS = {f"gene {m}": gene(m, m)[0] for m in (11, 12, 17, 24)}


def in_one_batch(model, sets, chains, device="cpu"):
    resolved = [(model.resolve(curves), curves) for curves in sets]
    problems = [(curves, own, own.calibrate(curves)) for own, curves in resolved]
    return padded.PaddedSampler(problems, chains, torch.device(device), torch.float32)


def agreement_beside_a_larger_set():
    values = with_gaps(FIVE_CURVES, (0, 1))
    sampler = in_one_batch(
        FIXED_MODEL, [tfc.Curves(values), tfc.Curves(100 * three_waves(6, 9)[0])], 1500
    )
    exact = enumeration.exact_posterior(
        5, enumeration.pitman_yor(1.0), reference.log_likelihood(values, FIXED_MODEL)
    )
    return p_value(run(sampler, chains=3000, sweeps=15)["labels"][:1500, :5], exact)


def test_padding_leaves_the_posterior_exact():
    assert agreement_beside_a_larger_set() > PASS_ABOVE


def test_padding_with_zeros_is_caught(monkeypatch):
    def with_zeros(tensor, sizes, value):
        return torch.nn.functional.pad(tensor, sizes, value=0 if value != value else value)

    monkeypatch.setattr(padded, "pad", with_zeros)
    assert agreement_beside_a_larger_set() < FAIL_BELOW


def test_padding_stays_out_of_the_traces():
    sets = [tfc.Curves(three_waves(n, m)[0]) for n, m in ((18, 16), (23, 40))]
    model = tfc.WaveletMixture(noise_prior=tfc.InverseGamma(0.1, 0.01))
    alone, padded = (
        sampler.trace(run(sampler, chains=len(sampler.values)))
        for sampler in (in_one_batch(model, sets[:1], 40), in_one_batch(model, sets, 40))
    )
    assert padded["noise"][:40].mean() / alone["noise"].mean() == pytest.approx(1, abs=0.1)
    assert padded["fit"][:40].std() < 2 * alone["fit"].std()


def test_a_batch_sweeps_on_the_meta_device():
    state = run(in_one_batch(OFFSETS, SETS.values(), 2, "meta"), chains=8, sweeps=1)
    assert (state["labels"].shape, state["labels"].device.type) == ((8, 54), "meta")


def test_it_agrees_with_fit_within_monte_carlo_error():
    curves = gene(3, 14, noise=0.55)[0]
    doubtful = tfc.Curves(punctured(curves.values[8:].numpy(), 0.05), grid=curves.grid)
    settings = {"chains": 24, "warmup": 60, "draws": 80, "progress": False}
    results, alone = (
        tfc.fit_many([doubtful, gene(1, 17)[0]], OFFSETS, **settings),
        quick_fit(doubtful, OFFSETS, **settings),
    )
    row, counts = results.table.iloc[0], alone.traces["n_clusters"].double().mean(1)
    error = np.hypot(row["mean_clusters_error"], float(counts.std()) / 24**0.5)
    assert abs(row["mean_clusters"] - counts.mean()) < 3 * error < 0.6
    assert row["noise"] == pytest.approx(float(alone.traces["noise"].mean()), rel=0.01)
    assert adjusted_rand_score(gene(1, 17)[1], results.labels["1"]) == 1


def test_bad_data_sets_are_reported_and_the_rest_go_on(tmp_path):
    bad = {
        "one": np.ones((1, 5)),
        "infinite": np.full((3, 3), np.inf),
        "absent": tmp_path / "no.csv",
        "text": [["a"]],
        "huge": 1e160 * three_waves()[0],
    }
    with pytest.warns(tfc.Notice, match="no result for one, infinite, absent, text"):
        results = tfc.fit_many(bad | SETS | {"flat": np.zeros((54, 12))}, OFFSETS, **SHORT)
    assert list(results.table.index) == [*bad, *SETS, "flat"]
    assert "at least 2 curves" in results.errors["one"]
    assert list(results.labels) == [*SETS, "flat"]
    assert results.table["n_points"].tolist()[5:] == [11, 12, 17, 24, 12]


def test_a_data_set_that_goes_non_finite_spares_its_batch(monkeypatch):
    right = padded.PaddedSampler.step

    def poisoned(self, state, *rest, **options):
        state = state | {"variance": state["variance"].index_fill(0, torch.tensor([0]), torch.nan)}
        return right(self, state, *rest, **options)

    monkeypatch.setattr(padded.PaddedSampler, "step", poisoned)
    with pytest.warns(tfc.Notice, match="not finite"):
        results = tfc.fit_many([SETS["gene 11"], SETS["gene 12"]], OFFSETS, **SHORT)
    assert (list(results.errors), list(results.labels)) == (["0"], ["1"])


def test_other_models_run_one_at_a_time():
    values, classes = three_waves()
    with pytest.warns(tfc.Notice, match="one at a time"):
        results = tfc.fit_many([values], tfc.SubspaceMixture(), **SHORT | {"warmup": 40})
    assert results.labels["0"].tolist() == classes.tolist()


@pytest.fixture(scope="module")
def cut_run(tmp_path_factory):
    """Stopped by a SIGTERM that came while the first of its three batches was being saved."""
    folder = tmp_path_factory.mktemp("cut")
    fit = partial(tfc.fit_many, SETS, OFFSETS, run_dir=folder, **SHORT)
    child = Child(fit, hold=("torchfclust.runner.checkpoint.storage.save_tensors", 2))
    assert child.signal(signal.SIGTERM).finish().status == 143
    return folder


def test_a_cut_run_resumes_to_the_same_table(cut_run, tmp_path, monkeypatch):
    whole, right, calls = tfc.fit_many(SETS, OFFSETS, **SHORT), batches.sample, []

    def counted(*arguments):
        calls.append(len(arguments[0]))
        return right(*arguments)

    monkeypatch.setattr(batches, "sample", counted)
    folder = shutil.copytree(cut_run, tmp_path / "moved")
    with pytest.raises(tfc.InputError, match="already holds a run"):
        tfc.fit_many(SETS, OFFSETS, run_dir=folder, **SHORT)
    pd.testing.assert_frame_equal(tfc.resume_many(folder, progress=False).table, whole.table)
    assert calls == [1, 1]
    (folder / "checkpoints/batch-000002.pt").write_bytes(b"damaged")
    with pytest.warns(tfc.Notice, match="fitted again"):
        pd.testing.assert_frame_equal(tfc.resume_many(folder, progress=False).table, whole.table)
    with pytest.raises(tfc.InputError, match="resume_many"):
        tfc.load(folder)


def test_a_cut_run_with_other_settings_or_data_is_refused(cut_run, tmp_path):
    folder = shutil.copytree(cut_run, tmp_path / "run")
    config = (folder / "config.yaml").read_text()
    (folder / "config.yaml").write_text(config.replace("noise: cluster", "noise: shared"))
    with pytest.raises(tfc.InputError, match=r"differs in model\.noise"):
        tfc.resume_many(folder, progress=False)
    (folder / "config.yaml").write_text(config)
    content = torch.load(folder / "sets.pt", weights_only=True)
    content["sets"]["gene 24"]["values"] += 1e-9
    del content["identity"]  # so that the finished batch must notice
    torch.save(content, folder / "sets.pt")
    with pytest.raises(tfc.InputError, match=r"batch-000000\.pt .* differs in data"):
        tfc.resume_many(folder, progress=False)


def test_the_command_line(tmp_path, capsys):
    folder, out = tmp_path / "genes", tmp_path / "run"
    folder.mkdir()
    write_csv(folder / "APP.csv", SETS["gene 17"].values)
    (folder / "<b>.csv").write_text("id,1,2\na,1,x\n")
    config = Path(__file__).parents[2] / "configs/splice.yaml"
    flags = [f"--out={out}", f"--config={config}", "--warmup=40", "--draws=20", "--quiet"]
    assert main(["fit-many", str(folder), *flags]) == 0
    assert "No result for <b>" in capsys.readouterr().out
    assert pd.read_csv(out / "table.csv").set_index("name").loc["APP", "n_clusters"] == 3
    assert len(pd.read_csv(out / "labels.csv")) == 54
    assert "&lt;b&gt;" in (out / "report.html").read_text("utf-8")
    assert main(["resume", str(out), "--quiet"]) == 0


@pytest.mark.parametrize(
    "saved", sorted((Path(__file__).parent / "saved").glob("*")), ids=lambda path: path.name
)
def test_a_saved_run_opens_and_finishes(saved, tmp_path):
    """It was cut after its first batch. Never regenerate it: add one for each new format."""
    results = tfc.resume_many(shutil.copytree(saved, tmp_path / "run"), progress=False)
    before = pd.read_csv(saved / "table.csv").iloc[0]
    assert results.table["noise"].iloc[0] == pytest.approx(before["noise"], rel=1e-12)
    assert results.table["n_clusters"].tolist() == [3, 3]

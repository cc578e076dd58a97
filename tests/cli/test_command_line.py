import csv
import html
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfclust as tfc
from tests.support.simulations import three_waves, write_csv
from torchfclust.cli import main
from torchfclust.report import pictures
from torchfclust.runner.lightning import callbacks

VALUES, CLASSES = three_waves()
SHORT = ("--chains", 4, "--warmup", 20, "--draws", 20, "--quiet")
SHORTEST = (*SHORT, "--warmup", 5, "--draws", 6)
CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))
REMARKS = {
    "besov": "The Besov prior has a = 1.90, b = 1.20",
    "besov-fitted": "the empirical prior",
    "diffuse-scaling": "the diffuse prior",
    "splice": "Lifted wavelets follow the grid's spacing. Each curve has its own offset",
    "stacked": "2 parts",
    "spatial": "Gaussian process",
    "spatial-partition": "Regions are connected Voronoi cells",
    "spline": "6 knots",
    "local": "This page is for the first of these concentrations",
    "local-learned": "The finest level with any signal is learned",
    "wavelet-filter": "given as a filter",
}


def run(*arguments):
    return main([str(argument) for argument in arguments])


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def events(folder):
    return EventAccumulator(str(folder / "tensorboard"), {"images": 0}).Reload()


@pytest.fixture
def data(tmp_path):
    return write_csv(tmp_path / "curves.csv", VALUES)


def test_fit_resume_report_and_predict(data, tmp_path, capsys, without_figures):
    out = tmp_path / "run"
    assert run("fit", data, "--out", out, *SHORT[:-1]) == 0
    printed = capsys.readouterr()
    assert "3 clusters" in printed.out
    assert "white noise alone" in printed.err
    labels = rows((out / "labels.csv").read_text())
    assert list(labels[0]) == ["id", "cluster", "probability"]
    assert [int(row["cluster"]) for row in labels] == CLASSES.tolist()
    for name in ("log_posterior", "n_clusters", "noise", "concentration", "split_acceptance"):
        assert {f"{name}/mean", f"{name}/spread"} <= set(events(out).Tags()["scalars"])
    assert [event.step for event in events(out).Scalars("sweeps_per_second")] == [10, 20, 30, 40]

    assert run("resume", out, "--draws", 30, "--quiet") == 0
    assert json.loads((out / "summary.json").read_text())["draws"] == 30
    (out / "report.html").unlink()
    assert run("report", out) == 0
    assert (out / "report.html").exists()

    capsys.readouterr()
    assert run("predict", out, data) == 0
    predicted = rows(capsys.readouterr().out)
    assert list(predicted[0]) == ["id", "cluster", "probability", "p_0", "p_1", "p_2", "p_new"]
    assert [int(row["cluster"]) for row in predicted] == CLASSES.tolist()


def test_pictures_reach_tensorboard_during_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(callbacks, "_FEWEST_SECONDS_BETWEEN_FIGURES", 0)
    monkeypatch.chdir(tmp_path)
    # Rendering takes seconds, and the report's tests do it.
    png = pictures.as_png(Figure(figsize=(0.2, 0.1)))
    monkeypatch.setattr(pictures, "as_png", lambda figure: png)
    monkeypatch.setattr("torchfclust.report.plots.MOST_CLUSTERS", 2)
    assert run("demo", *SHORT) == 0
    logged = events(tmp_path / "runs" / "demo")
    for name in ("clusters", "similarity", "n_clusters", "traces", "inclusion"):
        assert [image.step for image in logged.Images(name)] == [30, 40]
    assert logged.Images("clusters")[0].encoded_image_string == png
    assert logged.Images("clusters")[0].width == 2 * logged.Images("clusters")[0].height


@pytest.mark.parametrize(("name", "n", "empty"), [("ucr_plane", 210, 0), ("yeast_alpha", 800, 8)])
def test_real_files(name, n, empty, real_data, tmp_path, capsys, without_figures):
    assert run("fit", real_data(f"{name}.csv"), "--model=wavelet", "--out", tmp_path, *SHORT) == 0
    assert len(rows((tmp_path / "labels.csv").read_text())) == n
    assert len(json.loads((tmp_path / "summary.json").read_text())["empty_curves"]) == empty
    assert ("no observed point" in capsys.readouterr().err) == bool(empty)
    assert events(tmp_path).Scalars("n_clusters/mean")[-1].value > 1


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_every_config_runs_and_flags_take_precedence(config, data, tmp_path, without_figures):
    places, out = tmp_path / "places.csv", tmp_path / "run"
    places.write_text("id,lat,lon\n" + "".join(f"c{i},{i},{i * i % 7}\n" for i in range(30)))
    more = ["--stack", data] * (config.stem == "stacked")
    flags = "--coords", places, *more, "--config", config, "--out", out, *SHORTEST
    assert run("fit", data, *flags) == 0
    resolved = yaml.safe_load((out / "config.yaml").read_text())
    assert_spells_out(yaml.safe_load(config.read_text())["model"], resolved["model"])
    assert (resolved["chains"], resolved["draws"]) == (4, 6)
    assert REMARKS.get(config.stem, "") in html.unescape((out / "report.html").read_text("utf-8"))
    assert run("predict", out, data, *more) == (2 if config.stem.startswith("local") else 0)


def assert_spells_out(given, resolved):
    if not isinstance(given, dict):
        assert resolved == given or (given is True and isinstance(resolved, dict))
        return
    for name, value in given.items():
        assert_spells_out(value, resolved[name])


def test_every_option_has_a_config():
    assert REMARKS.keys() <= {config.stem for config in CONFIGS}


def test_a_resolved_config_repeats_its_run(data, tmp_path, without_figures):
    first, second = tmp_path / "first", tmp_path / "second"
    assert run("fit", data, "--out", first, "--seed", 5, *SHORTEST) == 0
    assert run("fit", data, "--out", second, "--config", first / "config.yaml", "--quiet") == 0
    torch.testing.assert_close(tfc.load(first).draws, tfc.load(second).draws, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("table", "config", "flags", "cause"),
    [
        ("id,1,2\na,1,2\nb,3,four\n", "", [], "four"),
        ("id,1,2\na,1,2\nb,3,inf\n", "", [], "inf"),
        ("id,1,2\na,1,2\n", "", [], "at least 2 curves"),
        (None, "model: {name: wavelet, wavelet: sym99}", [], "unknown wavelet"),
        (None, "chain: 4", [], "unknown setting 'chain'"),
        (None, "seed: 1\nseed: 2", [], "given twice"),
        (None, "model: subspace", ["--model", "wavelet"], "the config's is subspace"),
        (None, "", ["--model", "kmeans"], "no model named 'kmeans'"),
        (None, "", ["--chains", "many"], "--chains"),
        (None, "", ["--device", "cuda"], "no CUDA GPU"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(table, config, flags, cause, data, capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.chdir(data.parent)
    if table:
        data.write_text(table)
    Path("config.yaml").write_text(config)
    assert run("fit", data.name, "--config", "config.yaml", "--out", "run", *flags) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not Path("run").exists()


def test_a_run_is_replaced_only_when_asked(data, tmp_path, capsys, without_figures):
    def contents():
        return {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}

    out = tmp_path / "run"
    assert run("fit", data, "--out", out, *SHORTEST) == 0
    (out / "notes.txt").write_text("mine")
    before = contents()
    assert run("fit", data, "--out", out, *SHORT) == 2
    assert "already holds a run" in capsys.readouterr().err
    assert run("fit", data, "--out", out, "--overwrite", "--chains", 0) == 2
    assert contents() == before
    assert run("fit", data, "--out", out, "--overwrite", *SHORTEST, "--draws", 5) == 0
    assert tfc.load(out).n_draws == 5
    assert (out / "notes.txt").read_text() == "mine"


def test_files_that_are_not_a_run_are_never_replaced(data, tmp_path):
    (tmp_path / "labels.csv").write_text("mine")
    assert run("fit", data, "--out", tmp_path, "--overwrite", *SHORT) == 2
    assert (tmp_path / "labels.csv").read_text() == "mine"


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchfclust", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "resume" in done.stdout
    assert "torchfclust.cli" in imported
    assert "torch" not in imported

"""Files on the command line, and how their metadata reach the results."""

import html
import inspect
import json
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from tests.io import conftest
from tests.support.simulations import three_waves
from torchfclust.cli import file_flags, main

VALUES, CLASSES = three_waves()
IDS = [f"c{row}" for row in range(len(VALUES))]
SHORT = ("--model=wavelet", "--chains=2", "--warmup=20", "--draws=10")

read, write = conftest.read, conftest.write  # fixtures


def run(*arguments):
    return main([str(argument) for argument in arguments])


def test_inspect_prints_only_what_was_understood(write, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write("Trial 7\nplot;class;0min;30min;2h;bmi\na;x;1,5;;3;20\nb;y;4;5;6;31\n")
    assert run("inspect", "curves.csv") == 0
    printed = capsys.readouterr()
    assert printed.out.startswith(
        "2 curves of 3 points, 1 value missing (16.7%), from curves.csv\n"
    )
    for line in (
        "text, separated by semicolons",
        "passed over, above the table: 'Trial 7'",
        "a curve in each row, ids from 'plot'",
        "the grid is in minutes",
        "grid: 0, 30, 120",
        "known labels: 'x', 'y'",
        "set aside as metadata: 'bmi'",
        "note: curves.csv: 'bmi': not named as the points are",
    ):
        assert f"\n  {line}" in printed.out
    assert not printed.err
    assert [path.name for path in tmp_path.iterdir()] == ["curves.csv"]


def test_an_ambiguous_file_is_one_line_whose_flags_settle_it(write, capsys):
    path = write("float,dbar,temp,salt\nf1,5,9,35\nf1,9,8,36\n")
    assert run("inspect", path) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert "--x COLUMN" in line
    assert run("inspect", path, "--id=float", "--x=dbar", "--y=temp", "--y=salt") == 0
    assert "2 responses" in capsys.readouterr().out


def test_every_argument_of_read_curves_has_a_flag():
    arguments = set(inspect.signature(tfc.read_curves).parameters) - {"path"}
    assert arguments == {*file_flags._READING, *file_flags._SIDE_FILES}


def test_the_files_of_a_spatial_model(write, capsys):
    table = "id,1,2\na,1,2\nb,3,4\n"
    flags = ["--neighbors", write("a,b\n", "links.csv"), "--covariate", write(table, "rain.csv")]
    flags += ["--coords", write("id,row,col\na,0,0\nb,0,1\n", "cells.csv")]
    assert run("inspect", write(table), *flags, "--covariate", write(table, "sun.csv")) == 0
    printed = capsys.readouterr().out
    for text in (
        "covariates: 'rain', 'sun'",
        "1 pair of neighbours",
        "coordinates from 'row', 'col'",
    ):
        assert text in printed


def test_covariates_choose_the_spatial_model_or_bring_a_notice(
    write, tmp_path, capsys, without_figures
):
    def table(values, name):
        return write(pd.DataFrame(values, pd.Index(IDS, name="id")).to_csv(), name)

    cells = "".join(f"{name},{row // 6},{row % 6}\n" for row, name in enumerate(IDS))
    flags = ["--covariate", table(VALUES[::-1] ** 2, "rain.csv"), "--out", tmp_path / "run"]
    flags += ["--coords", write("id,row,col\n" + cells, "cells.csv"), "--overwrite"]
    brief = ["fit", table(VALUES, "heat.csv"), *flags, "--chains=1", "--warmup=2", "--draws=4"]
    assert run(*brief) == 0
    assert tfc.load(tmp_path / "run").effects().terms[1:] == ("rain",)
    assert "reads neither covariates" not in capsys.readouterr().err
    assert run(*brief, "--model=wavelet") == 0
    assert "WaveletMixture reads neither covariates" in capsys.readouterr().err


def test_a_long_table_is_fitted_on_its_grid_and_its_labels_reach_the_results(
    write, tmp_path, capsys, without_figures
):
    frame = pd.DataFrame(np.asarray(VALUES), IDS).stack().rename_axis(["id", "x"]).rename("y")
    data, out = write(frame.iloc[1:].to_csv()), tmp_path / "run"
    known = ["", "<odd>", *(f"class {k}" for k in CLASSES.tolist()[2:])]
    side = pd.DataFrame({"label": known, "cluster": "old", "age": 10 * np.asarray(CLASSES)}, IDS)
    write(side.iloc[::-1].to_csv(index_label="id"), "curves.meta.csv")
    assert run("fit", data, "--out", out, *SHORT) == 0
    assert "a long table: ids from 'id'" in capsys.readouterr().err
    assert tfc.load(out).curves.n_missing == 1

    labels = pd.read_csv(out / "labels.csv", keep_default_na=False)
    assert list(labels) == ["id", "cluster", "probability", "label", "given_cluster", "age"]
    assert (list(labels["label"]), list(labels["cluster"])) == (known, CLASSES.tolist())
    summary = json.loads((out / "summary.json").read_text())["known_labels"]
    assert summary["ari"] == pytest.approx(adjusted_rand_score(known[1:], CLASSES[1:]))
    table = pd.crosstab(labels["label"][1:], labels["cluster"][1:].astype(str))
    assert summary["counts"] == {name: dict(row[row > 0]) for name, row in table.iterrows()}
    page = (out / "report.html").read_text("utf-8")
    assert "<odd>" not in page
    text = " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())
    assert f"known labels of {len(IDS) - 1} curves is {summary['ari']:.2f}" in text
    size = int((CLASSES == 2).sum())
    assert f"class 2 · · {size} {size}" in text
    assert f"2 old ({size}) 20 (20 to 20)" in text

    assert run("predict", out, data) == 0
    printed = capsys.readouterr()
    assert [int(line.split(",")[1]) for line in printed.out.split()[1:]] == CLASSES.tolist()
    assert "a long table" in printed.err


def test_a_run_that_knew_only_the_names_of_its_points_predicts_from_a_file(read):
    frame = pd.DataFrame(np.asarray(VALUES), IDS).rename(columns=lambda at: f"t_{10 * at}")
    posterior = tfc.fit(frame, tfc.WaveletMixture(), chains=2, warmup=20, draws=5, progress=False)
    assert posterior.predict(read(frame.to_csv())).tolist() == posterior.labels.tolist()


def test_fit_many_takes_other_formats_and_flags_but_no_side_files(write, tmp_path):
    frame = pd.DataFrame(np.asarray(VALUES), IDS)
    write(frame.T.to_csv(sep="\t"), "sets/one.tsv")
    write(pd.DataFrame({"label": "x"}, IDS).to_csv(), "sets/one.meta.csv")
    out = tmp_path / "run"
    assert (
        run("fit-many", tmp_path / "sets", "--layout=columns", "--out", out, *SHORT, "--quiet") == 0
    )
    table = pd.read_csv(out / "table.csv")
    assert table[["name", "n_curves"]].to_numpy().tolist() == [["one", len(IDS)]]

"""Every name of `python -m scripts.benchmark` and `python -m scripts.studies` leads somewhere."""

import pkgutil
import re
import subprocess
import sys
from argparse import Namespace

import pytest

from scripts.benchmark import command as benchmark
from scripts.benchmark import page
from scripts.benchmark.names import ON_REQUEST, SECTIONS
from scripts.benchmark.real.sets import DATA_SETTING
from scripts.benchmark.size.selection import matching
from scripts.studies import command as studies
from scripts.studies.command import GROUPS, STUDIES
from tests.support.pages import ROOT


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(benchmark, "in_a_new_process", lambda task, options: task(options))


@pytest.fixture
def sections_run(monkeypatch):
    names = []
    monkeypatch.setattr(benchmark, "run", lambda name, options: names.append(name))
    return names


@pytest.mark.parametrize(
    ("command", "names"),
    [(benchmark, [*SECTIONS, *ON_REQUEST]), (studies, [*STUDIES, *GROUPS])],
    ids=["benchmark", "studies"],
)
def test_the_help_has_a_line_for_each_name(command, names, capsys):
    with pytest.raises(SystemExit, match="0"):
        command.main(["--help"])
    assert re.findall(r"^  ([a-z][\w-]*)  +\S", capsys.readouterr().out, re.MULTILINE) == names


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.parametrize("name", ON_REQUEST)
def test_a_name_runs_its_own_function_alone(name, sections_run, monkeypatch):
    module, function = f"scripts.benchmark.{ON_REQUEST[name].function}".split(":")
    calls = []
    monkeypatch.setattr(pkgutil.resolve_name(module), function, calls.append)
    benchmark.main(["--only", name])
    [options] = calls
    assert all(hasattr(options, flag) for flag in ON_REQUEST[name].flags)
    assert not sections_run


def test_a_full_run_is_the_sections_and_no_more(sections_run, monkeypatch):
    monkeypatch.setattr(benchmark, "in_a_new_process", lambda *_: pytest.fail("not a section"))
    benchmark.main([])
    assert sections_run == ["real", "tensor", "overlapping", "large", "small", "models"]


@pytest.mark.usefixtures("in_this_process")
def test_a_benchmark_without_its_data_says_so(monkeypatch, capsys):
    monkeypatch.delenv(DATA_SETTING, raising=False)
    benchmark.main(["--only", "accuracy", "local"])
    assert capsys.readouterr().out.count("name a folder of data") == 2


def test_cases_are_picked_by_a_pattern():
    def picked(cases, quick=False):
        return matching(Namespace(cases=cases, quick=quick), ["ab", "ac", "d"], default="a")

    assert [picked(None), picked(None, quick=True)] == [["ab", "ac"], ["ab"]]
    assert [picked(""), picked("c|d", quick=True)] == [["ab", "ac", "d"], ["ac", "d"]]
    with pytest.raises(SystemExit, match="no case matches 'e': there are ab; ac; d"):
        picked("e")


def test_the_baselines_import_nothing_of_the_package():
    peers = "from scripts.benchmark.peers import componentwise, local_urn, polya_urn"
    check = f"import sys; {peers}; sys.exit('torchfclust' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], cwd=ROOT, check=True)


@pytest.mark.parametrize("name", [*STUDIES, *GROUPS])
def test_a_name_runs_its_own_studies_once(name, tmp_path, monkeypatch):
    ran = []
    for each, study in STUDIES.items():
        monkeypatch.setitem(STUDIES, each, study._replace(run=lambda _, e=each: ran.append(e)))
        for needed in study.needs:
            (tmp_path / f"{needed}.csv").touch()
    studies.main([name, name, "--data", str(tmp_path)])
    assert ran == list(GROUPS.get(name, [name]))


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["paper"], "yeast needs yeast_alpha.csv"), (["table1", "--sets", "0"], "must be positive")],
)
def test_studies_are_refused_before_any_runs(words, cause, monkeypatch, capsys):
    monkeypatch.delenv(DATA_SETTING, raising=False)
    with pytest.raises(SystemExit, match="2"):
        studies.main(words)
    printed = capsys.readouterr()
    assert (cause in printed.err, printed.out) == (True, "")


@pytest.mark.long
@pytest.mark.parametrize("name", ON_REQUEST)
def test_a_quick_benchmark_in_real_processes(name):
    manual = page.PAGE.read_bytes()
    line = [sys.executable, "-m", "scripts.benchmark", "--quick", "--only", name]
    subprocess.run(line, cwd=ROOT, check=True, timeout=600)
    assert page.PAGE.read_bytes() == manual


@pytest.mark.long
@pytest.mark.parametrize("name", STUDIES)
def test_a_quick_study(name, real_data, tmp_path):
    for needed in STUDIES[name].needs:
        real_data(f"{needed}.csv")
    studies.main([name, "--quick", "--map", str(tmp_path / "map.png")])

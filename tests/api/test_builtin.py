"""Each model is its folder and its lines of registration, and a fit estimates nothing twice."""

import re
import shutil
import subprocess
import sys
from collections import Counter

import pytest

import torchfclust as tfc
from tests.support.marks import long_case
from tests.support.pages import ROOT
from tests.support.simulations import quick_fit, smooth_curves
from torchfclust.api.builtin import MODELS
from torchfclust.models.empirical.preliminary import PreliminaryFit

FIT_THE_REST = """
import os, numpy as np, torchfclust as tfc
from torchfclust.api.builtin import MODELS
assert tfc.__file__.startswith(os.getcwd())
[getattr(tfc, name) for name in tfc.__all__]
curves = tfc.Curves(np.random.default_rng(0).normal(size=(12, 16)), coords=np.arange(12)[:, None])
brief = dict(chains=2, warmup=2, draws=4, engine="tensor", progress=False)
for name, model in MODELS.items():
    tfc.fit(curves, model(), run_dir=name, **brief)
    print(tfc.resume(name, progress=False).model.name)
tfc.fit(curves, **brief)
"""


@pytest.mark.parametrize("name", ["graph", long_case("local"), long_case("spatial")])
def test_the_others_work_without_a_models_folder(name, tmp_path):
    package = shutil.copytree(ROOT / "torchfclust", tmp_path / "torchfclust")
    shutil.rmtree(package / "models" / name)
    its_own = re.compile(rf"models\.{name}\b|\b{MODELS[name].__name__}\b|{name.title()}Posterior")
    for path in (package / "__init__.py", package / "api/builtin.py"):
        kept = (line for line in path.read_text("utf-8").splitlines() if not its_own.search(line))
        path.write_text("\n".join(kept), "utf-8")
    command = [sys.executable, "-c", FIT_THE_REST]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == [other for other in MODELS if other != name]


@pytest.mark.parametrize("folder", ["runner", "posterior", "report", "many", "interface"])
def test_the_shared_folders_name_no_model(folder):
    names = re.compile("|".join(model.__name__ for model in MODELS.values()))
    files = [*(ROOT / "torchfclust" / folder).rglob("*.py")]
    files += (ROOT / "torchfclust" / folder).glob("*.html")
    assert files
    assert not [path.name for path in files if names.search(path.read_text("utf-8"))]


def test_the_choice_and_the_chosen_model_share_one_preliminary_fit(monkeypatch):
    calls, fit = Counter(), PreliminaryFit.__init__

    def counted(*arguments):
        calls["fits"] += 1
        fit(*arguments)

    monkeypatch.setattr(PreliminaryFit, "__init__", counted)
    posterior = quick_fit(smooth_curves(60), warmup=0, draws=1, engine="tensor")
    assert isinstance(posterior.model, tfc.SubspaceMixture)
    assert calls["fits"] == 1

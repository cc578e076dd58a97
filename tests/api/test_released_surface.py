"""A program written against a release keeps working. Lines may join the record, and never leave."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import torchfclust as tfc
from tests.support import surface
from tests.support.pages import ROOT
from torchfclust.runner.checkpoint.config import read_config

RELEASED = set((Path(__file__).parent / "released_surface.txt").read_text("utf-8").splitlines())
# A model's own keys are its class's parameters, which the record holds.
CONFIG_KEYS = """model format_version chains warmup draws seed device dtype init checkpoint_every
    until_converged compile ranks shard engine""".split()  # noqa: SIM905
DOCUMENTED_IMPORTS = [
    "import torchfclust as tfc; tfc.kernels; tfc.report",
    "from torchfclust import kernels",
    "from torchfclust.random import gamma",
    "from torchfclust.cli import main",  # the installed command
]


def breaks(now):
    """What is gone, and the parameters that a released call now cannot do without."""
    gone = {line for line in RELEASED - now if not line.endswith("required")}
    demands = {line for line in now - RELEASED if line.endswith("required")}
    return sorted(gone | {line for line in demands if line.partition("(")[0] in RELEASED})


def test_nothing_released_is_gone():
    assert not breaks(set(surface.lines()))


def test_a_break_is_caught(monkeypatch):
    monkeypatch.setattr(tfc.Posterior, "membership", lambda self, partition: None)
    monkeypatch.delattr(tfc.Posterior, "denoised")
    assert {
        "torchfclust.Posterior.denoised",
        "torchfclust.Posterior.membership(labels=)",
        "torchfclust.Posterior.membership(partition) required",
    } <= set(breaks(set(surface.lines())))


def test_a_config_takes_every_released_key(tmp_path):
    (tmp_path / "all.yaml").write_text(yaml.safe_dump(dict.fromkeys(CONFIG_KEYS)))
    assert read_config(tmp_path / "all.yaml").keys() == set(CONFIG_KEYS)


@pytest.mark.parametrize("statement", DOCUMENTED_IMPORTS)
def test_an_import_that_the_manual_shows_works_by_itself(statement):
    subprocess.run([sys.executable, "-c", statement], cwd=ROOT, check=True)

import os
from pathlib import Path

import pytest
import torch

DATA_SETTING = "TORCHFCLUST_DATA"


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the long tests too")


def pytest_configure(config):
    if "PYTEST_XDIST_WORKER" in os.environ:
        # The workers already fill the cores; child processes inherit this too.
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    if item.get_closest_marker("long") and not item.config.getoption("long"):
        pytest.skip("a long test: add --long")


@pytest.fixture
def real_data():
    """name -> the path of a public data set, which is not part of the repository."""

    def find(name):
        folder = os.environ.get(DATA_SETTING)
        if not folder or not (Path(folder) / name).is_file():
            pytest.skip(f"set {DATA_SETTING} to a folder that holds {name}")
        return Path(folder).resolve() / name

    return find


@pytest.fixture
def without_figures(monkeypatch):
    """Drawing takes longer than a short run, so tests that are not about it leave it out."""
    monkeypatch.setattr("torchfclust.report.plots.figures", lambda posterior: {})

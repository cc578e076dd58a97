"""Runs written by each released format still open, whole. Never regenerate them: add new ones."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchfclust as tfc
from tests.support.simulations import EVERY_MODEL
from torchfclust.runner.checkpoint.storage import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"


def test_every_model_has_a_saved_run_in_the_current_format():
    assert {path.name for path in (SAVED / f"format-{FORMAT_VERSION}").iterdir()} >= {*EVERY_MODEL}


@pytest.mark.parametrize(
    "saved", sorted(SAVED.glob("*/*")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_a_saved_run_loads_predicts_and_resumes(saved, tmp_path, without_figures):
    folder = shutil.copytree(saved, tmp_path / "run")
    posterior, labels = tfc.load(folder), pd.read_csv(folder / "labels.csv")["cluster"].tolist()
    assert posterior.labels.tolist() == labels
    if not isinstance(posterior, tfc.LocalPosterior):
        assert posterior.predict(posterior.curves).tolist() == labels
    longer = tfc.resume(folder, draws=posterior.n_draws + 10, progress=False)
    assert longer.n_draws == posterior.n_draws + 10
    assert longer.labels.tolist() == labels
    for name, before in posterior.draws.items():
        assert torch.equal(longer.draws[name][:, : before.shape[1]], before)

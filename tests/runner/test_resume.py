"""However a run is cut, its draws are those of an unbroken one."""

import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.runs import VALUES, assert_same, assert_same_data, checkpoints, data_for
from tests.support.simulations import EVERY_MODEL, quick_fit
from torchfclust.runner import intake
from torchfclust.runner.chains import Chains
from torchfclust.runner.directory import RunDirectory
from torchfclust.runner.settings import RunSettings

pytestmark = pytest.mark.usefixtures("without_figures")

WAVELET = tfc.WaveletMixture()


def short_run(folder, **settings):
    return quick_fit(VALUES, WAVELET, run_dir=folder, **{"warmup": 5, "draws": 5} | settings)


@pytest.mark.parametrize("model", EVERY_MODEL.values(), ids=EVERY_MODEL)
def test_a_run_rebuilt_from_a_file_after_every_sweep(model, tmp_path):
    def started(saved=None):
        chains = Chains(whole.curves, whole.model, whole.settings, whole.calibration, None)
        if saved:
            chains.load_state_dict(torch.load(saved, weights_only=True))
        chains.attach(torch.device("cpu"))
        return chains

    whole = intake.prepare(data_for(model), model, RunSettings(chains=3, warmup=6, draws=10))
    whole.attach(torch.device("cpu"))
    whole.advance(16)
    cut = started()
    while not cut.finished:
        cut.advance(1)
        torch.save(cut.state_dict(), tmp_path / "state")
        cut = started(tmp_path / "state")
    assert_same(cut.posterior(), whole.posterior())


def test_a_run_killed_before_its_first_checkpoint_starts_again(tmp_path):
    unbroken = short_run(tmp_path, init=np.arange(30) % 2)
    for path in checkpoints(tmp_path):
        path.unlink()
    assert_same(tfc.resume(tmp_path, progress=False), unbroken)


RNG = np.random.default_rng(0)
NOTES = {
    "coords": RNG.random((30, 2)),
    "geographic": True,
    "known_labels": ["a", None, 3] * 10,
    "metadata": {"site": range(30), "é": ["", "x"] * 15},
}
FULL_DATA = {
    "curves": tfc.Curves(
        VALUES,
        neighbors=[[row ^ 1] for row in range(30)],
        covariates=RNG.random((30, 2, 16)),
        covariate_names=["rain", "wind"],
        parts=(10, 6),
        **NOTES,
    ),
    "multivariate profiles": tfc.Profiles(
        RNG.permutation(120) % 30, RNG.random((120, 2)), RNG.random((120, 3)), **NOTES
    ),
}


@pytest.mark.parametrize("data", FULL_DATA.values(), ids=FULL_DATA)
def test_a_run_directory_keeps_all_that_the_data_carry(data, tmp_path):
    directory, run = RunDirectory(tmp_path), Chains(data, WAVELET, RunSettings(), {}, None)
    directory.create(run, overwrite=False)
    opened = directory.open()
    assert_same_data(opened.curves, data)
    assert opened.identity == run.identity


def test_the_seed_matters():
    first, second = (short_run(None, seed=seed).draws["log_posterior"] for seed in (0, 1))
    assert not torch.equal(first, second)


@pytest.mark.cuda
def test_a_run_begun_on_a_gpu_goes_on_on_a_cpu(tmp_path):
    short_run(tmp_path, device="cuda")
    with pytest.warns(tfc.Notice, match="reseeded"):
        assert tfc.resume(tmp_path, draws=30, device="cpu", progress=False).n_draws == 30

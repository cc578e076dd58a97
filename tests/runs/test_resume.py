"""However a run is cut, its draws are those of an unbroken one."""

import random
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

import torchfclust as tfc
from tests.support.simulations import EVERY_MODEL, punctured, quick_fit, three_waves, write_csv
from torchfclust.runner import history
from torchfclust.runner.chains import Chains
from torchfclust.runner.directory import RunDirectory
from torchfclust.runner.settings import RunSettings

pytestmark = pytest.mark.usefixtures("without_figures")

VALUES = punctured(three_waves()[0], 0.02)
WAVELET = tfc.WaveletMixture()


def assert_same(found, expected):
    torch.testing.assert_close(found.draws, expected.draws, rtol=0, atol=0)
    assert torch.equal(found.imputed(), expected.imputed())
    assert torch.equal(found.similarity(), expected.similarity())


def short_run(folder, **settings):
    return quick_fit(VALUES, WAVELET, run_dir=folder, **{"warmup": 10, "draws": 20} | settings)


def checkpoints(folder):
    return sorted((folder / "checkpoints").glob("*.ckpt"))


@pytest.mark.parametrize("model", EVERY_MODEL.values(), ids=EVERY_MODEL)
def test_a_run_rebuilt_from_a_file_after_every_sweep(model, tmp_path):
    def started(saved=None):
        chains = Chains(whole.curves, whole.model, whole.settings, whole.calibration, None)
        if saved:
            chains.load_state_dict(torch.load(saved, weights_only=True))
        chains.attach(torch.device("cpu"))
        return chains

    whole = Chains.prepare(tfc.Curves(VALUES), model, RunSettings(chains=3, warmup=12, draws=12))
    whole.attach(torch.device("cpu"))
    whole.advance(24)
    cut = started()
    while not cut.finished:
        cut.advance(1)
        torch.save(cut.state_dict(), tmp_path / "state")
        cut = started(tmp_path / "state")
    assert_same(cut.posterior(), whole.posterior())


def test_sigkill_in_warm_up_then_sigterm_and_sigkill_among_the_draws(tmp_path):
    data, folder = write_csv(tmp_path / "curves.csv", VALUES), tmp_path / "run"

    def interrupt(arguments, sweep, number):
        command = [sys.executable, "-m", "torchfclust", *map(str, arguments), "--quiet"]
        with subprocess.Popen(command) as process:
            while not any(int(path.stem[6:]) >= sweep for path in checkpoints(folder)):
                assert process.poll() is None
                time.sleep(0.005)
            process.send_signal(number)
        return process.returncode

    lengths = ["--chains", 4, "--warmup", 100, "--draws", 150, "--checkpoint-every", 7]
    fit = ["fit", data, "--model", "wavelet", "--out", folder, "--device", "cpu", *lengths]
    assert interrupt(fit, 14, signal.SIGKILL) == -signal.SIGKILL
    with pytest.raises(tfc.InputError, match="no draws yet"):
        tfc.load(folder)
    assert interrupt(["resume", folder], 105, signal.SIGTERM) == 128 + signal.SIGTERM
    assert interrupt(["resume", folder], 150, signal.SIGKILL) == -signal.SIGKILL
    assert 0 < tfc.load(folder).n_draws < 150
    data.unlink()
    unbroken = quick_fit(VALUES, WAVELET, warmup=100, draws=150, device="cpu")
    assert_same(tfc.resume(folder, progress=False), unbroken)


def test_a_moved_run_can_be_extended(tmp_path):
    short_run(tmp_path / "here")
    folder = shutil.move(tmp_path / "here", tmp_path / "there")
    longer = tfc.resume(folder, draws=33, progress=False)
    assert_same(longer, short_run(None, draws=33))
    assert_same(tfc.load(folder), longer)
    with pytest.raises(tfc.InputError, match="has 33 already"):
        tfc.resume(folder, draws=5)


def test_a_run_killed_before_its_first_checkpoint_starts_again(tmp_path):
    unbroken = short_run(tmp_path, init=np.arange(30) % 2)
    for path in checkpoints(tmp_path):
        path.unlink()
    assert_same(tfc.resume(tmp_path, progress=False), unbroken)


def test_a_damaged_checkpoint_is_passed_over(tmp_path):
    unbroken = short_run(tmp_path, checkpoint_every=10)
    _, newest = checkpoints(tmp_path)
    newest.write_bytes(newest.read_bytes()[:1000])
    with pytest.warns(tfc.Notice, match="damaged"):
        assert_same(tfc.resume(tmp_path, progress=False), unbroken)


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    def fill_the_disk(content, file):
        file.write(b"half a checkpoint")
        raise OSError(28, "No space left on device")

    before = short_run(tmp_path)
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        tfc.resume(tmp_path, draws=30, progress=False)
    assert_same(tfc.load(tmp_path), before)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format_version: 1", "format_version: 99", "upgrade torchfclust"),
        ("noise: cluster", "noise: shared", "differs in model.noise"),
    ],
)
def test_an_edited_config_is_refused(tmp_path, old, new, cause):
    short_run(tmp_path)
    config = tmp_path / "config.yaml"
    config.write_text(config.read_text().replace(old, new))
    with pytest.raises(tfc.InputError, match=cause):
        tfc.resume(tmp_path)


def test_two_writers_cannot_share_a_run(tmp_path):
    short_run(tmp_path)
    with RunDirectory(tmp_path).locked(), pytest.raises(tfc.InputError, match="another process"):
        tfc.resume(tmp_path)


@pytest.mark.parametrize("model", [None, *EVERY_MODEL.values()], ids=["default", *EVERY_MODEL])
def test_a_fit_leaves_the_global_random_state_alone(model, tmp_path):
    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        return torch.get_rng_state().tolist(), legacy[1].tolist(), legacy[2], random.getstate()

    before = states()
    quick_fit(VALUES, model, warmup=5, draws=5, run_dir=tmp_path).cluster_curves()
    assert states() == before


def test_the_seed_matters():
    first, second = (short_run(None, seed=seed).draws["log_posterior"] for seed in (0, 1))
    assert not torch.equal(first, second)


def test_kept_draws_are_bounded_and_evenly_spaced(monkeypatch):
    everything = short_run(None, draws=50).draws
    monkeypatch.setattr(history, "_MOST_LABELS", 10 * 4 * len(VALUES))
    with pytest.warns(tfc.Notice, match="to bound memory"):
        thinned = short_run(None, draws=50)
    assert thinned.thinning == 8
    expected = {name: value[:, ::8] for name, value in everything.items()}
    torch.testing.assert_close(thinned.draws, expected, rtol=0, atol=0)


@pytest.mark.cuda
def test_a_run_begun_on_a_gpu_goes_on_on_a_cpu(tmp_path):
    short_run(tmp_path, device="cuda")
    with pytest.warns(tfc.Notice, match="reseeded"):
        assert tfc.resume(tmp_path, draws=30, device="cpu", progress=False).n_draws == 30

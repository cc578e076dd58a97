"""What can befall a run, each in a real child process. It goes on to an unbroken run's draws."""

import json
import resource
import shutil
import signal
import zipfile
from functools import partial

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfclust as tfc
from tests.support.children import Child, command, limit, wrap
from tests.support.runs import (
    BRIEF,
    VALUES,
    assert_same,
    assert_same_data,
    checkpoints,
    data_for,
    global_random_state,
)
from tests.support.simulations import EVERY_MODEL, quick_fit, write_csv
from torchfclust.cli import main

pytestmark = pytest.mark.usefixtures("without_figures")

WAVELET = tfc.WaveletMixture()
SWEEP = "torchfclust.runner.chains.Chains._sweep_once"
WRITE_CONFIG = "torchfclust.runner.directory.RunDirectory.write_config"
SAMPLER = "torchfclust.models.wavelet.sampler.WaveletSampler"


@pytest.fixture(scope="module")
def first_half(tmp_path_factory):
    """A run of 10 draws, with checkpoints at sweeps 15 and 20, and the one of 20 that it begins."""
    folder = tmp_path_factory.mktemp("first-half")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchfclust.report.plots.figures", lambda posterior: {})
        quick_fit(VALUES, WAVELET, **BRIEF | {"draws": 10}, checkpoint_every=15, run_dir=folder)
    return folder, quick_fit(VALUES, WAVELET, **BRIEF)


@pytest.fixture
def run(first_half, tmp_path):
    return shutil.copytree(first_half[0], tmp_path / "run")


@pytest.fixture
def unbroken(first_half):
    return first_half[1]


@pytest.fixture
def fit(tmp_path):
    """The arguments that make `unbroken` in tmp_path / "new"."""
    data = write_csv(tmp_path / "curves.csv", VALUES)
    lengths = [f"--{name}={value}" for name, value in BRIEF.items()]
    return ["fit", str(data), "--model=wavelet", f"--out={tmp_path / 'new'}", "--quiet", *lengths]


def extend(folder):
    return command("resume", folder, "--draws", BRIEF["draws"], "--quiet")


def resumed(folder):
    return tfc.resume(folder, progress=False)


def sweeps_saved(folder):
    return [int(path.stem.removeprefix("sweep-")) for path in checkpoints(folder)]


def assert_begins(found, unbroken, draws):
    beginning = {name: value[:, :draws] for name, value in unbroken.draws.items()}
    found = {name: torch.as_tensor(value).to(beginning[name]) for name, value in found.items()}
    torch.testing.assert_close(found, beginning, rtol=0, atol=0)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
@pytest.mark.parametrize(
    ("hold", "saved"),
    [
        ((WRITE_CONFIG, 1), []),
        ((SWEEP, 3), [3]),
        ((SWEEP, 17), [10, 17]),
        (("torchfclust.runner.directory.RunDirectory.prune_checkpoints", 2), [10, 20]),
        (("torchfclust.report.results.summarize", 1), [20, 30]),
    ],
    ids=["start-up", "warm-up", "draws", "checkpoint", "results"],
)
def test_a_signal_loses_no_sweep(number, hold, saved, fit, unbroken, tmp_path):
    folder = tmp_path / "new"
    outcome = Child(command(*fit, "--checkpoint-every=10"), hold=hold).signal(number).finish()
    assert outcome.status == 128 + number
    assert sweeps_saved(folder) == saved
    results = [(folder / name).exists() for name in ("labels.csv", "summary.json", "report.html")]
    assert results == [30 in saved] * 3
    if len(saved) < 2:
        with pytest.raises(tfc.InputError, match="no draws yet"):
            tfc.load(folder)
    else:
        assert_begins(tfc.load(folder).draws, unbroken, saved[-1] - BRIEF["warmup"])
    (tmp_path / "curves.csv").unlink()
    assert_same(resumed(folder), unbroken)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, -15)])
def test_a_signal_before_the_run_is_set_up_leaves_nothing(number, status, fit, tmp_path):
    child = Child(command(*fit), hold=("torchfclust.WaveletMixture.calibrate", 1))
    assert child.signal(number).finish().status == status
    assert not (tmp_path / "new").exists()


def press_ctrl_c_twice_in_sweep_24():
    def wrapper(call, original, *args):
        for _ in range(2 * (call == 24)):
            signal.raise_signal(signal.SIGINT)
        return original(*args)

    wrap(SWEEP, wrapper)


def test_a_second_ctrl_c_falls_back_to_the_last_whole_step(fit, unbroken, tmp_path):
    assert Child(command(*fit), press_ctrl_c_twice_in_sweep_24).finish().status == 130
    assert sweeps_saved(tmp_path / "new") == [20]
    assert_same(resumed(tmp_path / "new"), unbroken)


def fit_without_a_directory():
    with pytest.raises(KeyboardInterrupt) as stop:
        quick_fit(VALUES, WAVELET, **BRIEF)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return {name: value.numpy() for name, value in stop.value.posterior.draws.items()}


def test_after_ctrl_c_a_python_caller_has_the_draws_so_far(unbroken):
    outcome = Child(fit_without_a_directory, hold=(SWEEP, 17)).signal(signal.SIGINT).finish()
    assert_begins(outcome.value, unbroken, 7)


@pytest.mark.parametrize("model", [None, *EVERY_MODEL.values()], ids=["default", *EVERY_MODEL])
def test_every_model_resumes_exactly_and_leaves_the_global_random_state_alone(model, tmp_path):
    settings, before = {"warmup": 6, "draws": 10}, global_random_state()
    whole = partial(quick_fit, data_for(model), model, **settings)
    child = Child(partial(whole, run_dir=tmp_path), hold=(SWEEP, 9))
    assert child.signal(signal.SIGTERM).finish().status == 143
    assert sweeps_saved(tmp_path) == [9]
    posterior = resumed(tmp_path)
    assert_same(posterior, whole())
    assert_same_data(posterior.curves, data_for(model))
    posterior.cluster_curves()
    assert global_random_state() == before


def test_hard_kills_in_warm_up_and_among_the_draws(fit, unbroken, tmp_path):
    folder = tmp_path / "new"
    first = Child(command(*fit, "--checkpoint-every=7"), hold=(SWEEP, 9))
    assert first.signal(signal.SIGKILL).finish().status == -signal.SIGKILL
    assert sweeps_saved(folder) == [7]
    Child(command("resume", folder), hold=(SWEEP, 16)).signal(signal.SIGKILL).finish()
    assert sweeps_saved(folder) == [14, 21]
    assert_same(resumed(folder), unbroken)
    logged = EventAccumulator(str(folder / "tensorboard")).Reload().Scalars("noise/mean")
    assert [event.step for event in logged] == [7, 10, 14, 20, 21, 28, 30]


def then_fill_the_disk(call, write, *arguments):
    write(*arguments)
    limit(resource.RLIMIT_FSIZE, 200)()


def test_a_full_disk_stops_the_log_first_and_spares_the_checkpoints(run, unbroken):
    status, errors, _ = Child(extend(run), partial(wrap, WRITE_CONFIG, then_fill_the_disk)).finish()
    note, error = errors.splitlines()
    assert status == 1
    assert "tensorboard cannot be written" in note
    assert "File too large" in error
    assert "checkpoints/sweep-0000000030.ckpt" in error
    assert sorted((run / "checkpoints").iterdir()) == checkpoints(run)
    assert sweeps_saved(run) == [15, 20]
    assert_same(resumed(run), unbroken)


def test_a_disk_too_full_to_begin_does_not_block_the_next_try(fit):
    status, errors, _ = Child(command(*fit), limit(resource.RLIMIT_FSIZE, 1000)).finish()
    assert (status, "data.pt" in errors) == (1, True)
    assert main(fit) == 0


def test_a_disk_too_full_for_the_results_leaves_the_old_ones_whole(run):
    before = (run / "summary.json").read_text()
    status, errors, _ = Child(command("resume", run), limit(resource.RLIMIT_FSIZE, 1000)).finish()
    assert (status, "summary.json" in errors) == (1, True)
    assert (run / "summary.json").read_text() == before


def test_a_kill_in_the_middle_of_a_checkpoint(run, unbroken):
    die_at_the_limit = partial(signal.signal, signal.SIGXFSZ, signal.SIG_DFL)
    limits = limit(resource.RLIMIT_FSIZE, 10_000), limit(resource.RLIMIT_CORE, 0)
    assert Child(extend(run), die_at_the_limit, *limits).finish().status == -signal.SIGXFSZ
    assert [path.stat().st_size for path in run.glob("checkpoints/.*.partial")] == [10_000]
    assert tfc.load(run).n_draws == 10
    assert_same(resumed(run), unbroken)
    assert sorted((run / "checkpoints").iterdir()) == checkpoints(run)


@pytest.mark.parametrize(
    "hold", [(WRITE_CONFIG, 1), ("shutil.rmtree", 1)], ids=["setting up", "clearing"]
)
def test_a_kill_while_a_run_is_replaced_leaves_one_that_can_be(hold, fit, run):
    replace = [*fit, f"--out={run}", "--overwrite", "--warmup=0", "--draws=1"]
    Child(command(*replace), hold=hold).signal(signal.SIGKILL).finish()
    with pytest.raises(tfc.InputError, match="ask to overwrite it"):
        resumed(run)
    assert main(replace) == 0


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"log_posterior")] ^= 1
    path.write_bytes(content)


def zip_a_text(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("notes.txt", "mine")


def give_it_other_data(path):
    content = torch.load(path, weights_only=True)
    content["torchfclust"]["identity"]["data"] = "other"
    torch.save(content, path)


DAMAGES = {
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:1000]),
    "bit flipped": flip_a_bit,
    "empty": lambda path: path.write_bytes(b""),
    "another archive": zip_a_text,
    "a tensor": lambda path: torch.save(torch.ones(3), path),
    "a network": lambda path: torch.save({"state_dict": {}}, path),
    "another run's": give_it_other_data,
}


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
def test_a_damaged_checkpoint_is_passed_over_and_never_kept_as_the_spare(damage, run, unbroken):
    damage(checkpoints(run)[-1])
    status, errors, _ = Child(extend(run)).finish()
    assert status == 0
    assert "sweep-0000000020.ckpt" in errors
    assert "the checkpoint before it is used" in errors
    assert sweeps_saved(run) == [15, 30]
    assert_same(tfc.load(run), unbroken)


def test_two_writers_cannot_share_a_run_but_a_dead_one_holds_no_lock(run, fit, unbroken, capsys):
    child = Child(extend(run), hold=(SWEEP, 4))
    for arguments in (["resume", run], ["report", run], [*fit, f"--out={run}", "--overwrite"]):
        assert main([*map(str, arguments)]) == 2
        assert "another process is writing" in capsys.readouterr().err
    assert tfc.load(run).n_draws == 10
    assert child.signal(signal.SIGKILL).finish().status == -signal.SIGKILL
    assert_same(resumed(run), unbroken)


def edit_config(old, new, folder):
    config = folder / "config.yaml"
    config.write_text(config.read_text().replace(old, new))


def edit_data(fields, folder):
    """With no record of its own, as in a released data.pt, so that the checkpoints must notice."""
    content = torch.load(folder / "data.pt", weights_only=True)
    content["curves"] |= fields
    content["curves"]["covariate_names"] = None
    del content["identity"]
    torch.save(content, folder / "data.pt")


def change_the_model_before_any_checkpoint(folder):
    shutil.rmtree(folder / "checkpoints")
    edit_config("noise: cluster", "noise: coefficient", folder)


CHANGES = {
    "upgrade torchfclust": partial(edit_config, "format_version: 1", "format_version: 99"),
    "differs in model.standardize": partial(edit_config, "standardize: true", "standardize: no"),
    "differs in model.noise": change_the_model_before_any_checkpoint,
    "differs in warmup": partial(edit_config, "warmup: 10", "warmup: 5"),
    "differs in seed": partial(edit_config, "seed: 0", "seed: 1"),
    "differs in data": partial(edit_data, {"values": torch.tensor(VALUES + 1e-9)}),
    "differs in covariates": partial(edit_data, {"covariates": torch.ones(30, 1, 16)}),
    "differs in neighbors": partial(edit_data, {"neighbors": [[1], [0], *[[]] * 28]}),
    "no checkpoint is whole": lambda folder: [*map(flip_a_bit, checkpoints(folder))],
}


@pytest.mark.parametrize("cause", CHANGES)
def test_a_changed_run_is_refused_and_left_as_it_is(cause, run):
    def contents():
        return {path: path.read_bytes() for path in run.rglob("[!.]*") if path.is_file()}

    CHANGES[cause](run)
    before = contents()
    status, errors, _ = Child(extend(run)).finish()
    [line] = errors.splitlines()
    assert (status, cause in line) == (2, True), line
    assert contents() == before


def test_a_moved_run_takes_more_draws(run, unbroken, tmp_path):
    moved = shutil.move(run, tmp_path / "elsewhere, [é]")
    assert Child(extend(moved)).finish().status == 0
    assert_same(tfc.load(moved), unbroken)
    assert json.loads((moved / "summary.json").read_text())["draws"] == 20
    with pytest.raises(tfc.InputError, match="has 20 already"):
        tfc.resume(moved, draws=5)


def poison_the_fused_state(due):
    def wrapper(call, original, self, state, *rest):
        if call == due:
            state = state | {
                "slab_scale": state["slab_scale"].index_fill(0, torch.tensor([2]), torch.nan)
            }
        return original(self, state, *rest)

    wrap("torchfclust.runner.engines.FusedEngine.sweep", wrapper)


def test_a_fused_chain_that_goes_non_finite_is_reported_and_never_kept(fit, unbroken, tmp_path):
    status, errors, _ = Child(command(*fit), partial(poison_the_fused_state, 23)).finish()
    assert (status, "chain 2 is not finite by sweep 23" in errors) == (1, True), errors
    assert sweeps_saved(tmp_path / "new") == [20]
    assert_same(resumed(tmp_path / "new"), unbroken)


def poison(method, due, name, value):
    """In chain 2, at one call alone, so that the chain can look sound again at the next."""

    def wrapper(call, original, *args):
        result = original(*args)
        if call == due:
            result[name] = result[name].index_fill(0, torch.tensor([2]), value)
        return result

    wrap(f"{SAMPLER}.{method}", wrapper)


@pytest.mark.parametrize(
    ("fault", "sweep", "saved"),
    [
        (("trace", 15, "noise", torch.inf), 23, [20]),
        (("trace", 15, "log_posterior", torch.nan), 23, [20]),
        (("draw_atoms", 24, "means", torch.nan), 23, [20]),
        (("draw_concentration", 4, "concentration", torch.nan), 10, []),
    ],
    ids=["noise", "log_posterior", "an untraced mean", "in warm-up"],
)
def test_a_chain_that_goes_non_finite_is_reported_and_never_kept(
    fault, sweep, saved, fit, tmp_path
):
    unbroken = quick_fit(VALUES, WAVELET, **BRIEF, engine="tensor")
    status, errors, _ = Child(command(*fit, "--engine=tensor"), partial(poison, *fault)).finish()
    [line] = errors.splitlines()
    assert status == 1
    assert f"chain 2 is not finite by sweep {sweep}" in line
    assert fault[2] in line
    assert sweeps_saved(tmp_path / "new") == saved
    assert not (tmp_path / "new" / "labels.csv").exists()
    assert_same(resumed(tmp_path / "new"), unbroken)

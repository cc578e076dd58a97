"""How a fit grows with its size: the memory for a million curves, and the time for ten times more.

Every figure is from a process of its own. It needs Linux, 6 GB of memory and 3 GB of disk.
"""

import io
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch

import torchfclust as tfc
from scripts.benchmark.processes import (
    cpu_seconds,
    in_a_new_process,
    peak_gigabytes,
    preload_a_whole_fit,
)
from scripts.benchmark.size.selection import matching
from torchfclust import cli
from torchfclust.api.builtin import MODELS
from torchfclust.posterior.partitions import adjusted_rand
from torchfclust.report import pictures
from torchfclust.runner.chains import Chains
from torchfclust.runner.lightning.callbacks import Figures
from torchfclust.runner.settings import DEFAULT_DRAWS, RunSettings

MOST_GIGABYTES, MOST_RATIO, LEAST_AGREEMENT = 6, 12, 0.999
_CLASSES, _ROWS_AT_ONCE, _NEW_CURVES = 8, 2000, 10_000
_FULL = {"warmup": RunSettings.warmup, "draws": DEFAULT_DRAWS}
_TIMED = {"warmup": 5, "draws": 5}
# With a million curves and 4 chains, a run keeps at most 16 draws of the labels and the states, so
# from then on it takes as much memory as a long one.
_FILLED_AT = 16
_FILLING = {"warmup": 0, "draws": _FILLED_AT + 1, "checkpoint_every": _FILLED_AT}
_SHORTENED = {"warmup": 10, "draws": _FILLED_AT + 1}


class Size(NamedTuple):
    curves: int
    points: int
    chains: int


class Case(NamedTuple):
    """
    Attributes:
        from_python: whether `fit` is called, and not the command line.
        suits: the model that the curves are made for.
        is_named: whether the run is told that model, or chooses one.
        gappy: the share of the curves that have gaps.
    """

    from_python: bool
    suits: str
    is_named: bool
    gappy: float = 0.0


class Found(NamedTuple):
    """`agreement` is the adjusted Rand index of the clusters and the planted classes."""

    clusters: int
    agreement: float
    peak_gigabytes: float
    seconds: float


MILLION, BASE, QUICK = Size(1_000_000, 128, 4), Size(30_000, 128, 4), Size(100, 32, 2)
CASES = {
    "python, wavelet, gaps": Case(True, "wavelet", True, 0.03),
    "command line, subspace chosen": Case(False, "subspace", False),
    "more: python, wavelet chosen": Case(True, "wavelet", False),
    "more: python, subspace, gaps": Case(True, "subspace", True, 0.03),
    "more: command line, wavelet": Case(False, "wavelet", True),
}


def simulate(size: Size, suits: str, gappy: float = 0.0) -> np.ndarray:
    return planted(size, suits, gappy)[0]


def planted(size: Size, suits: str, gappy: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Doppler curves in white noise or, for the subspace mixture, with smooth differences too.

    A curve with gaps lacks a tenth of its points. Returns the curves and their classes.
    """
    rng, m = np.random.default_rng(0), size.points
    signals = tfc.doppler_curves(_CLASSES + 3, m, noise=1e-9)[0].values[:_CLASSES].numpy()
    waves = np.sin(np.outer([1, 2, 3], np.linspace(0, np.pi, m))) * (suits == "subspace")
    values, classes = np.empty((size.curves, m)), []
    for tile in np.array_split(values, -(-size.curves // _ROWS_AT_ONCE)):
        noise = rng.standard_normal(tile.shape) + rng.standard_normal((len(tile), 3)) @ waves
        classes.append(rng.integers(_CLASSES, size=len(tile)))
        tile[:] = signals[classes[-1]] + 0.1 * noise
        rows = rng.random(len(tile)) < gappy
        tile[rows] = np.where(rng.random(tile[rows].shape) < 0.1, np.nan, tile[rows])
    return values, np.concatenate(classes)


def fit_by_default(size: Size, lengths: dict[str, Any]) -> Found:
    """The caller keeps its own float64 array throughout, as a user would."""
    values, classes = planted(size, "wavelet")
    began = time.perf_counter()
    labels = tfc.fit(values, **lengths, chains=size.chains, device="cpu").labels
    seconds, agreement = time.perf_counter() - began, adjusted_rand(torch.tensor(classes), labels)
    return Found(len(labels.unique()), float(agreement), peak_gigabytes(), seconds)


def save_curves(case: Case, size: Size, folder: Path) -> None:
    np.save(folder / "curves.npy", simulate(size, case.suits, case.gappy))


def fit_saved(case: Case, size: Size, folder: Path, lengths: dict[str, Any]) -> None:
    """From Python, the caller keeps its own float64 array throughout."""
    settings: dict[str, Any] = lengths | {"chains": size.chains, "device": "cpu"}
    if case.from_python:
        values, model = np.load(folder / "curves.npy"), MODELS[case.suits]()
        with _as_in_a_long_run(lengths):
            tfc.fit(
                values,
                model if case.is_named else None,
                **settings,
                run_dir=folder / "run",
                overwrite=True,
                progress=False,
            )
        return
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    flags += [f"--out={folder / 'run'}", "--overwrite", "--quiet"]
    flags += [f"--model={case.suits}"] * case.is_named
    with redirect_stdout(io.StringIO()):
        if status := cli.main(["fit", str(folder / "curves.npy"), *flags]):
            raise RuntimeError(f"the command ended with status {status}")


def load_resume_and_predict(folder: Path) -> None:
    """The loaded posterior stays alive, as it would in a notebook."""
    loaded = tfc.load(folder / "run")
    resumed = tfc.resume(folder / "run", draws=loaded.n_draws + 1, progress=False)
    resumed.predict(resumed.curves.values[:_NEW_CURVES])


@contextmanager
def _as_in_a_long_run(lengths: dict[str, Any]) -> Iterator[None]:
    """A short run draws its figures for TensorBoard too, when its stores are full."""

    def draw(figures: Figures, trainer: Any, *_: Any) -> None:
        if trainer.lightning_module.sweep == _FILLED_AT:
            figures.draw(trainer.lightning_module.posterior())

    hook = Figures.on_train_batch_end if lengths == _FULL else draw
    with mock.patch.object(Figures, "on_train_batch_end", hook):
        yield


def peak_and_seconds(task: Callable[..., None], *arguments: Any) -> tuple[float, float]:
    seconds = cpu_seconds(lambda: task(*arguments))
    return peak_gigabytes(), seconds


def time_a_fit(model: str, size: Size, folder: Path, lengths: dict[str, Any]) -> dict[str, float]:
    """CPU-seconds. Rendering the pictures costs the same at any size, and would flatter a ratio."""
    values = simulate(size, model)
    settings: dict[str, Any] = lengths | {"chains": size.chains, "device": "cpu"}
    with _clocked(Chains, "advance") as sweeps, _clocked(pictures, "as_png") as rendering:
        began = time.process_time()
        tfc.fit(values, MODELS[model](), **settings, run_dir=folder, overwrite=True, progress=False)
        whole = time.process_time() - began
    return {"whole fit": whole, "less rendering": whole - sum(rendering), "sweeps": sum(sweeps)}


@contextmanager
def _clocked(owner: Any, name: str) -> Iterator[list[float]]:
    original, seconds = getattr(owner, name), []

    def timed(*arguments: Any, **keywords: Any) -> Any:
        began = time.process_time()
        result = original(*arguments, **keywords)
        seconds.append(time.process_time() - began)
        return result

    with mock.patch.object(owner, name, timed):
        yield seconds


def million(options: Namespace) -> None:
    size = QUICK if options.quick else MILLION._replace(chains=RunSettings.chains)
    found = in_a_new_process(fit_by_default, size, {} if options.full else _SHORTENED)
    print(
        f"{size.curves:,} × {size.points}: {found.clusters} clusters, ARI {found.agreement:.5f}, "
        f"{found.peak_gigabytes:.2f} GB at the peak, {found.seconds:.0f} seconds"
    )
    if not options.quick and (found.agreement < LEAST_AGREEMENT or found.clusters != _CLASSES):
        raise SystemExit(f"the {_CLASSES} planted classes were not found")
    if found.peak_gigabytes > MOST_GIGABYTES:
        raise SystemExit(f"over {MOST_GIGABYTES} GB")


def million_memory(options: Namespace) -> None:
    size, lengths = QUICK if options.quick else MILLION, _FULL if options.full else _FILLING
    peaks = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for number, name in enumerate(matching(options, CASES, default="^(?!more)")):
            in_a_new_process(save_curves, CASES[name], size, folder)
            steps = {name: (fit_saved, CASES[name], size, folder, lengths)}
            if number == 0:
                steps["  then load, resume and predict"] = (load_resume_and_predict, folder)
            for step, task in steps.items():
                peak, seconds = in_a_new_process(peak_and_seconds, *task)
                print(f"{step}: {peak:.2f} GB at the peak, {seconds:.0f} CPU-seconds", flush=True)
                peaks.append(peak)
    if max(peaks) > MOST_GIGABYTES:
        raise SystemExit(f"over {MOST_GIGABYTES} GB")


def tenfold(options: Namespace) -> None:
    start, lengths = QUICK if options.quick else BASE, _FULL if options.full else _TIMED
    start, worst = start._replace(curves=options.curves or start.curves), 0.0
    preload_a_whole_fit()

    def timed(model: str, size: Size) -> dict[str, float]:
        with tempfile.TemporaryDirectory() as folder:
            arguments = model, size, Path(folder), lengths
            return in_a_new_process(time_a_fit, *arguments, method="forkserver")

    for model in matching(options, ("wavelet", "subspace")):
        base = timed(model, start)
        told = ", ".join(f"{part} {seconds:.1f} s" for part, seconds in base.items())
        print(
            f"{model}, {start.curves:,} × {start.points}, {start.chains} chains: {told}", flush=True
        )
        for axis, count in start._asdict().items():
            took = timed(model, start._replace(**{axis: 10 * count}))
            ratios = {part: took[part] / base[part] for part in base}
            told = ", ".join(f"{part} × {ratio:.1f}" for part, ratio in ratios.items())
            print(f"  10 × the {axis}: {told}", flush=True)
            worst = max(worst, *ratios.values())
    if worst > MOST_RATIO and not options.quick:
        raise SystemExit(f"over {MOST_RATIO} times the time")

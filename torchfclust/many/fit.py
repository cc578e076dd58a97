"""Fit many data sets, or take such a run up again."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from torchfclust.checks import one_of, whole_number
from torchfclust.data import Data, list_some
from torchfclust.data.fields import checked_names
from torchfclust.errors import InputError, Notice, notify
from torchfclust.io import read_curves
from torchfclust.many import batches
from torchfclust.many.directory import ManyDirectory, Sets
from torchfclust.many.results import ManyResults, collect
from torchfclust.many.summary import summarize
from torchfclust.models import LocalFeatureMixture, Model, WaveletMixture
from torchfclust.models.starts import START_KINDS
from torchfclust.models.wavelet.padded import can_share_a_batch
from torchfclust.runner import budget
from torchfclust.runner.chains import Chains
from torchfclust.runner.intake import require_model
from torchfclust.runner.settings import RunSettings, device_for, resolve_device


@budget.explained()
def fit_many(
    sets: Mapping[Any, Any] | Iterable[Any],
    model: Model | None = None,
    *,
    chains: int = 4,
    warmup: int = 100,
    draws: int = 400,
    seed: int = RunSettings.seed,
    device: str | torch.device = RunSettings.device,
    dtype: str | torch.dtype = RunSettings.dtype,
    init: str = RunSettings.init,
    engine: str = RunSettings.engine,
    run_dir: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> ManyResults:
    """Cluster each of many small data sets on its own, with their chains batched together.

    A data set that cannot be read or fitted is reported in the results, and the rest go on. The
    other arguments are those of `fit`, for each data set.

    Args:
        sets: by name, or numbered from 0. Each is what `fit` takes, or the path of a file. Their
            sizes, grids and gaps can differ.
        model: by default `WaveletMixture()`. Its default priors follow each data set.
        run_dir: where to keep the data, each finished batch, and the results.
    """
    settings = RunSettings(
        chains=chains,
        warmup=warmup,
        draws=whole_number("draws", draws, 1),
        seed=seed,
        device=device_for(device, engine),
        dtype=dtype,
        init=one_of("init", init, ("spread", *START_KINDS)),
        compile=False,
        ranks=1,
        engine=engine,
    )
    model = require_model(WaveletMixture() if model is None else model)
    if isinstance(model, LocalFeatureMixture):
        raise InputError(
            "fit_many tabulates partitions, and LocalFeatureMixture gives a tree: use fit"
        )
    if run_dir is None:
        return _run(_read(sets), model, settings, None, progress)
    directory = ManyDirectory(run_dir)
    directory.require_free(overwrite=overwrite)
    data = _read(sets)
    with directory.locked():
        directory.create(data, model, settings, overwrite=overwrite)
        return _run(data, model, settings, directory, progress)


@budget.explained()
def resume_many(
    run_dir: str | PathLike[str], *, device: str | torch.device | None = None, progress: bool = True
) -> ManyResults:
    """Fit the batches that a run of `fit_many` has not finished, and return all its results."""
    directory = ManyDirectory(run_dir)
    directory.require_run()
    with directory.locked():
        sets, model, settings = directory.open()
        settings = replace(settings, device=device or settings.device)
        return _run(sets, model, settings, directory, progress)


def _read(sets: Mapping[Any, Any] | Iterable[Any]) -> Sets:
    if isinstance(sets, str | PathLike) or not isinstance(sets, Iterable):
        raise InputError(f"expected a list or a dictionary of data sets, not {sets!r}")
    given = dict(sets) if isinstance(sets, Mapping) else dict(enumerate(sets))
    if not given:
        raise InputError("there are no data sets")
    read: dict[str, Data | str] = {}
    for name, each in zip(checked_names("names", given, len(given)), given.values(), strict=True):
        try:
            is_path = isinstance(each, str | PathLike)
            read[name] = read_curves(each) if is_path else budget.checked_data(each)
        except InputError as error:
            read[name] = str(error)
    return read


def _run(
    sets: Sets, model: Model, settings: RunSettings, directory: ManyDirectory | None, progress: bool
) -> ManyResults:
    rows: dict[str, dict[str, Any]] = {name: {} for name in sets}
    runs = {}
    for name, data in tqdm(sets.items(), "checking", unit="set", leave=False, disable=not progress):
        run, rows[name] = _prepare(data, model, settings)
        if run:
            runs[name] = run
    if alone := [
        name for name, run in runs.items() if not can_share_a_batch(run.model, run.curves)
    ]:
        notify(f"these cannot share a batch, and are fitted one at a time: {list_some(alone)}")

    finished = directory.load_rows() if directory else {}
    # A run that is finished opens without the device that it used.
    device = resolve_device("cpu" if runs.keys() <= finished.keys() else settings.device)
    with tqdm(
        desc="sampling", total=len(runs), initial=len(finished), unit="set", disable=not progress
    ) as bar:
        for batch, names in enumerate(batches.plan(runs, device)):
            if finished.keys() >= set(names):
                continue
            new = _fit_batch({name: runs[name] for name in names}, settings.seed, batch, device)
            if directory:
                directory.save_rows(batch, new)
            finished |= new
            bar.update(len(names))

    for name in finished:
        rows[name].pop("error", None)  # it was fitted when more memory was free
    results = collect({name: row | finished.get(name, {}) for name, row in rows.items()})
    if results.errors:
        name, error = next(iter(results.errors.items()))
        notify(f"no result for {list_some(list(results.errors))}. For {name}: {error}")
    if directory:
        directory.write_results(results, sets)
    return results


def _prepare(
    data: Data | str, model: Model, settings: RunSettings
) -> tuple[Chains | None, dict[str, Any]]:
    """The run, if the data allow one, and the start of its row."""
    if isinstance(data, str):
        return None, {"error": data}
    row: dict[str, Any] = {"n_curves": len(data), "n_points": len(data.grid)}
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", Notice)
        try:
            run = Chains.prepare(data, model, settings)
        except (InputError, torch.linalg.LinAlgError) as error:
            return None, row | {"error": str(error)}
    return run, row | {"notes": "; ".join(str(notice.message) for notice in notices) or None}


def _mixed(seed: int, batch: int) -> int:
    """A seed of its own for each batch of each run."""
    return int(np.random.SeedSequence([seed, batch]).generate_state(1)[0])


def _fit_batch(
    runs: dict[str, Chains], seed: int, batch: int, device: torch.device
) -> dict[str, dict[str, Any]]:
    try:
        drawn = batches.sample(list(runs.values()), _mixed(seed, batch), device)
    except FloatingPointError as error:  # only from a data set that runs alone
        return {name: {"error": str(error)} for name in runs}
    return dict(zip(runs, map(summarize, drawn), strict=True))

"""Read and check the data sets, and fit those batches that are not finished."""

import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from torchfclust.data import Data, list_some
from torchfclust.data.fields import checked_names
from torchfclust.errors import InputError, Notice, notify
from torchfclust.interface import Model
from torchfclust.io import read_curves
from torchfclust.many import batches
from torchfclust.many.directory import ManyDirectory, Sets
from torchfclust.many.results import ManyResults, collect
from torchfclust.many.summary import summarize
from torchfclust.runner import budget, intake
from torchfclust.runner.chains import Chains
from torchfclust.runner.settings import RunSettings, resolve_device


def read_sets(sets: Mapping[Any, Any] | Iterable[Any]) -> Sets:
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


def fit_sets(
    sets: Sets, model: Model, settings: RunSettings, directory: ManyDirectory | None, progress: bool
) -> ManyResults:
    rows: dict[str, dict[str, Any]] = {name: {} for name in sets}
    runs = {}
    for name, data in tqdm(sets.items(), "checking", unit="set", leave=False, disable=not progress):
        run, rows[name] = _prepare(data, model, settings)
        if run:
            runs[name] = run
    if alone := [name for name, run in runs.items() if run.model.batch_key(run.curves) is None]:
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
        rows[name].pop("error", None)  # it is refused now, but was fitted when more was free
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
            run = intake.prepare(data, model, settings)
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

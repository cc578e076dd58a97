"""Fit many data sets, or take such a run up again."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import torch

from torchfclust.checks import one_of, whole_number
from torchfclust.errors import InputError
from torchfclust.interface import Model
from torchfclust.many.directory import ManyDirectory
from torchfclust.many.fit import fit_sets, read_sets
from torchfclust.many.results import ManyResults
from torchfclust.models.wavelet import WaveletMixture
from torchfclust.runner import budget
from torchfclust.runner.intake import require_model
from torchfclust.runner.settings import RunSettings, device_for
from torchfclust.runner.warmup.starts import START_KINDS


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
    if not model.draws_partitions:
        name = type(model).__name__
        raise InputError(f"fit_many tabulates partitions, which {name} does not draw: use fit")
    if run_dir is None:
        return fit_sets(read_sets(sets), model, settings, None, progress)
    directory = ManyDirectory(run_dir)
    directory.require_free(overwrite=overwrite)
    data = read_sets(sets)
    with directory.locked():
        directory.create(data, model, settings, overwrite=overwrite)
        return fit_sets(data, model, settings, directory, progress)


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
        return fit_sets(sets, model, settings, directory, progress)

"""Fit a model, resume a run, or open one."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

import torch

from torchfclust.checks import whole_number
from torchfclust.errors import InputError
from torchfclust.models import Model
from torchfclust.posterior import Posterior
from torchfclust.runner import budget, signals
from torchfclust.runner.chains import Chains
from torchfclust.runner.directory import RunDirectory
from torchfclust.runner.settings import DEFAULT_DRAWS, RunSettings, resolve_device


@budget.explained()
def fit(
    curves: Any,
    model: Model | None = None,
    *,
    chains: int = RunSettings.chains,
    warmup: int = RunSettings.warmup,
    draws: int = DEFAULT_DRAWS,
    seed: int = RunSettings.seed,
    device: str | torch.device = RunSettings.device,
    dtype: str | torch.dtype = RunSettings.dtype,
    init: Any = RunSettings.init,
    until_converged: bool = False,
    run_dir: str | PathLike[str] | None = None,
    checkpoint_every: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior over the clusterings of some curves.

    Args:
        curves: `Curves`, `Profiles`, or an (n, m) array, tensor or DataFrame with NaN for gaps.
        model: by default one is chosen from the data; `posterior.reason` says why.
        chains: how many chains run at once.
        warmup: sweeps of each chain that are discarded.
        draws: sweeps of each chain that are kept.
        seed: the same seed gives the same draws. The global random state is left alone.
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU if there is one.
        dtype: "float32", "float64", or "auto" for float32 wherever that is accurate enough.
        init: "one", "random", "kmeans", "linear", labels (n,) or (chain, n), or "spread" to deal
            the first three to the chains in turn, so that their agreement means something.
        until_converged: stop before `draws` if the diagnostics pass at 100, 200, 400, ... draws.
        run_dir: where to keep checkpoints, TensorBoard events and the results.
        checkpoint_every: sweeps between checkpoints. By default they are 30 seconds apart.
        overwrite: replace a run that is already in `run_dir`.
        progress: say what is being fitted and show a progress bar, on standard error.

    Raises:
        InputError: the data or a setting cannot be used, or the run would not fit in memory.
            Nothing has been written.
        KeyboardInterrupt, OSError, FloatingPointError: Ctrl-C, a full disk, or a chain that went
            non-finite. If there are draws by then, they are the exception's `posterior`.
    """
    settings = RunSettings(
        chains=chains,
        warmup=warmup,
        draws=whole_number("draws", draws, 1),
        seed=seed,
        device=resolve_device(device),
        dtype=dtype,
        init=init,
        checkpoint_every=checkpoint_every,
        until_converged=until_converged,
    )
    if run_dir is None:
        return _run(Chains.prepare(budget.checked_data(curves), model, settings), None, progress)
    directory = RunDirectory(run_dir)
    directory.require_free(overwrite=overwrite)
    run = Chains.prepare(budget.checked_data(curves), model, settings)
    with directory.locked():
        with signals.deferred():
            directory.create(run, overwrite=overwrite)
        return _run(run, directory, progress)


@budget.explained()
def resume(
    run_dir: str | PathLike[str],
    *,
    draws: int | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Posterior:
    """Go on from a run's last checkpoint. On a CPU the draws are those of an unbroken run.

    Args:
        draws: a new total for each chain, to extend the run. It turns `until_converged` off.
        device: by default, the one that the run last used.
    """
    directory = RunDirectory(run_dir)
    directory.require_run()
    with directory.locked():
        run = directory.open()
        if draws is not None:
            if whole_number("draws", draws, 1) < run.draws:
                raise InputError(f"draws={draws} is the total, and the run has {run.draws} already")
            run.settings = replace(run.settings, draws=draws, until_converged=False)
            run.converged = False
        if not run.finished:
            chosen = resolve_device(device or run.settings.device)
            run.settings = replace(run.settings, device=chosen)
            budget.require_room(run.curves, run.model, run.settings, is_begun=True)
        directory.write_config(run.model, run.settings)
        return _run(run, directory, progress)


@budget.explained()
def load(run_dir: str | PathLike[str]) -> Posterior:
    """The posterior of a run, finished or not, at its last checkpoint. It needs no GPU."""
    return RunDirectory(run_dir).open().posterior()


def _run(run: Chains, directory: RunDirectory | None, progress: bool) -> Posterior:
    stream = random.getstate()
    # Lightning and Matplotlib take seconds to import, which bad input should not wait for.
    from torchfclust.report.pictures import pictures
    from torchfclust.report.results import write_results
    from torchfclust.runner.training import sample

    random.setstate(stream)  # Lightning imports Rich, which draws a number as it loads

    if progress:
        print(f"Data: {run.curves.account or run.curves.describe() + '.'}", file=sys.stderr)
        print(f"Model: {type(run.model).__name__}. {run.reason or ''}".strip(), file=sys.stderr)
    with _handing_over_draws(run):
        posterior = (
            run.posterior() if run.finished else sample(run, directory, pictures, progress=progress)
        )
        if directory:
            # So that the three files are of the same draws.
            with signals.deferred():
                write_results(posterior, directory)
    return posterior


@contextmanager
def _handing_over_draws(run: Chains) -> Iterator[None]:
    """Without a run directory, the caller has no other way to them."""
    try:
        yield
    except (KeyboardInterrupt, OSError, FloatingPointError) as error:
        if run.draws:
            vars(error)["posterior"] = run.posterior()
            error.add_note(
                f"The {run.draws:,} draws so far are this exception's `posterior`; "
                "at a prompt, that is sys.last_value.posterior."
            )
        raise

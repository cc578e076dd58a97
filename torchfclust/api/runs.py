"""Fit a model, resume a run, or open one."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from os import PathLike
from typing import Any

import torch

from torchfclust.api.choice import choose_model
from torchfclust.checks import whole_number
from torchfclust.errors import InputError, Notice
from torchfclust.interface import Model
from torchfclust.posterior import Posterior
from torchfclust.runner import budget, intake, loop, signals, workers
from torchfclust.runner.chains import Chains
from torchfclust.runner.directory import RunDirectory
from torchfclust.runner.distributed import placement
from torchfclust.runner.distributed.ranks import ALONE, Ranks
from torchfclust.runner.distributed.sharding import require_shardable
from torchfclust.runner.settings import DEFAULT_DRAWS, RunSettings, device_for, resolve_device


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
    compile: bool | str = RunSettings.compile,
    ranks: int | str = RunSettings.ranks,
    shard: str | None = RunSettings.shard,
    engine: str = RunSettings.engine,
) -> Posterior:
    """Sample the posterior over the clusterings of some curves.

    Args:
        curves: `Curves`, `Profiles`, or an (n, m) array, tensor or DataFrame with NaN for gaps.
        model: by default one is chosen from the data; `posterior.reason` says why.
        chains: how many chains run at once.
        warmup: sweeps of each chain that are discarded.
        draws: sweeps of each chain that are kept. Warm-up sets how many scans make a sweep.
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
        compile: run the tensor engine's kept sweeps through torch.compile. "auto" does in a long
            run on a GPU.
        ranks: how many processes share the run. "auto" is one or, with `shard`, all of torchrun's
            or of this machine's.
        shard: what the ranks share out: "chains", or "curves" for data too large for one device.
        engine: "fused" for compiled loops on a CPU, "tensor" for batched PyTorch on any device, or
            "auto" for the fused one wherever it applies and the data are not large.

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
        device=device_for(device, engine),
        dtype=dtype,
        init=init,
        checkpoint_every=checkpoint_every,
        until_converged=until_converged,
        compile=compile,
        ranks=ranks,
        shard=shard,
        engine=engine,
    )
    group = placement.ranks_for_new(settings)
    directory = RunDirectory(run_dir) if run_dir is not None and group.is_rank_zero else None
    with _only_rank_zero_speaks(group), ExitStack() as lock:
        group.on_rank_zero(
            lambda: directory.require_free(overwrite=overwrite) if directory else None
        )
        settings = placement.placed(settings, group)
        run = group.each(lambda: intake.prepare(curves, model, settings, choose_model))
        run.agree_with(group)

        def create() -> None:
            if directory:
                lock.enter_context(directory.locked())
                with signals.deferred():
                    directory.create(run, overwrite=overwrite)

        group.on_rank_zero(create)
        return _run(run, directory, progress, group)


@budget.explained()
def resume(
    run_dir: str | PathLike[str],
    *,
    draws: int | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
    ranks: int | None = None,
) -> Posterior:
    """Go on from a run's last checkpoint. On a CPU the draws are those of an unbroken run.

    Args:
        draws: a new total for each chain, to extend the run. It turns `until_converged` off.
        device: by default, the one that the run last used. A run keeps its engine, except that
            the tensor engine stands in for the fused one on a GPU or over ranks.
        ranks: by default, as many as it last used. Another number reseeds the random streams.
    """
    directory = RunDirectory(run_dir)
    if ranks is not None:
        whole_number("ranks", ranks, 1)
    group = placement.ranks_for_saved(directory.saved_settings, device, ranks)
    with _only_rank_zero_speaks(group), ExitStack() as lock:

        def reopen() -> Chains:
            directory.require_run()
            lock.enter_context(directory.locked())
            run = directory.open()
            _extend(run, draws)
            if not run.finished:
                settings = run.settings = placement.moved(run.settings, device, ranks, group)
                require_shardable(run.curves, run.model, settings, settings.rank_count)
                budget.require_memory(run.curves, run.model, settings, is_begun=True)
            directory.write_config(run.model, run.settings)
            return run

        return _run(
            group.on_rank_zero(reopen), directory if group.is_rank_zero else None, progress, group
        )


@budget.explained()
def load(run_dir: str | PathLike[str]) -> Posterior:
    """The posterior of a run, finished or not, at its last checkpoint. It needs no GPU."""
    return RunDirectory(run_dir).open().posterior()


def _extend(run: Chains, draws: int | None) -> None:
    if draws is not None:
        if whole_number("draws", draws, 1) < run.draws:
            raise InputError(f"draws={draws} is the total, and the run has {run.draws} already")
        run.settings = replace(run.settings, draws=draws, until_converged=False)
        run.converged = False


def _run(run: Chains, directory: RunDirectory | None, progress: bool, group: Ranks) -> Posterior:
    progress = progress and group.is_rank_zero
    if progress:
        print(f"Data: {run.curves.account or run.curves.describe() + '.'}", file=sys.stderr)
        print(f"Model: {type(run.model).__name__}. {run.reason or ''}".strip(), file=sys.stderr)
        if run.settings.rank_count > 1 and not run.finished:
            print(f"{run.settings.ranks} ranks share the {run.settings.shard}.", file=sys.stderr)
    with _handing_over_draws(run):
        draw_figures = None if run.finished else _sample(run, directory, progress, group)
        posterior = run.posterior()

        def publish() -> None:
            if directory:
                from torchfclust.report.results import write_results

                if draw_figures:
                    draw_figures(posterior)
                # So that the three files are of the same draws.
                with signals.deferred():
                    write_results(posterior, directory)

        group.on_rank_zero(publish)
    return posterior


def _sample(
    run: Chains, directory: RunDirectory | None, progress: bool, group: Ranks
) -> Callable[[Posterior], None] | None:
    """To the end. Returns what sends a posterior's figures to TensorBoard."""
    with workers.started(run) if group is ALONE else nullcontext(group) as ranks:
        device = resolve_device(run.settings.device)
        if ranks is ALONE:
            run.attach(device)  # it may compile, which Ctrl-C should not wait for
        if progress:
            engine = run.sampling.engine if ranks is ALONE else "tensor"
            print(f"Engine: {engine}, on {device}.", file=sys.stderr)
        return loop.sample(run, directory, _pictures, progress=progress, ranks=ranks)


def _pictures(posterior: Posterior) -> dict[str, bytes]:
    from torchfclust.report.pictures import pictures  # Matplotlib takes a second to import

    return pictures(posterior)


def _only_rank_zero_speaks(group: Ranks) -> AbstractContextManager[Any]:
    if group.is_rank_zero:
        return nullcontext()
    return warnings.catch_warnings(action="ignore", category=Notice)


@contextmanager
def _handing_over_draws(run: Chains) -> Iterator[None]:
    """Without a run directory, the caller has no other way to them."""
    try:
        yield
    except (KeyboardInterrupt, OSError, FloatingPointError) as error:
        if run.draws and run.ranks is ALONE:  # with ranks, the others hold some of the draws
            vars(error)["posterior"] = run.posterior()
            error.add_note(
                f"The {run.draws:,} draws so far are this exception's `posterior`; "
                "at a prompt, that is sys.last_value.posterior."
            )
        raise

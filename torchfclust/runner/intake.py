"""From the user's data, model and settings to what a run starts from."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import torch

from torchfclust.data import Data, Profiles, list_some
from torchfclust.data.convert import as_curves, grid_fault, tabulated_if_dense
from torchfclust.errors import InputError, notify
from torchfclust.interface import Model, Problem, built_in_with, shared_estimates
from torchfclust.runner import budget, planning
from torchfclust.runner.chains import Chains
from torchfclust.runner.distributed.sharding import require_shardable
from torchfclust.runner.settings import RunSettings, device_for
from torchfclust.runner.warmup.starts import check_start

Chooser = Callable[[Data], tuple[Model, str]]
"""Picks a model for some curves, and gives the reason."""


def prepare(
    source: Any, model: Model | None, settings: RunSettings, choose: Chooser | None = None
) -> Chains:
    """All that comes before a new run binds its model. `choose` is asked if there is no model."""
    curves = budget.checked_data(source)
    _check_data(curves, model)
    settings = replace(settings, init=check_start(settings.init, settings.chains, len(curves)))

    # The choice of model and the model's priors rest on the same empirical-Bayes estimates.
    with shared_estimates(device_for(settings.device, settings.engine)):
        if model is None:
            curves = tabulated_if_dense(curves)
        model, reason = choose(curves) if choose and model is None else (require_model(model), None)
        problem = _calibrated(_as_taken(curves, model), model, settings)

    curves, model, calibration = problem
    reason = " ".join(filter(None, (reason, model.explain(calibration)))) or None
    return Chains(curves, model, _settled(problem, settings), calibration, reason)


def _calibrated(curves: Data, model: Model, settings: RunSettings) -> Problem:
    model.check_chains(settings.chains)
    try:
        model = model.resolve(curves)
        require_shardable(curves, model, settings, settings.rank_count)
        budget.require_memory(curves, model, settings)
        found = model.calibrate(curves)
    except ArithmeticError as error:
        raise InputError("the values' squares overflow or vanish: rescale the data") from error
    if not (isinstance(found, dict) and all(map(torch.is_tensor, found.values()))):
        raise InputError(f"{type(model).__name__}.calibrate must return a dictionary of tensors")
    return Problem(curves, model, found)


def _settled(problem: Problem, settings: RunSettings) -> RunSettings:
    """With `dtype` and `compile` spelled out."""
    needs_float64 = problem.model.needs_float64(problem.calibration, len(problem.curves))
    if needs_float64 and settings.dtype == "float32":
        notify("the noise is too small beside the signal for float32, so float64 is used")
    dtype = "float64" if needs_float64 or settings.dtype == "float64" else "float32"
    settings = replace(settings, dtype=dtype, compile=planning.compiles(problem.model, settings))
    if settings.engine == "fused" and settings.device != "auto":
        planning.engine(problem, settings)  # refuse before anything is written
    return settings


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model must be an instance of a Model, not {model!r}")
    for field in fields(model):
        if getattr(type(model), field.name, field.default) is not field.default:
            notify(f"the default for {field.name} is ignored unless its class is a @dataclass too")
    return model


def _as_taken(curves: Data, model: Model) -> Data:
    name = type(model).__name__
    if not isinstance(curves, Profiles):
        if not model.reads_covariates and (curves.covariate_names or curves.neighbors):
            others = built_in_with("reads_covariates")
            notify(f"{name} reads neither covariates nor neighbors; {others} does")
        return curves
    if model.takes_profiles:
        return curves
    if fault := grid_fault(curves):
        raise InputError(
            f"{name} needs a common grid; {built_in_with('takes_profiles')} takes Profiles. "
            f"These have none: {fault}"
        )
    return as_curves(curves)


def _check_data(curves: Data, model: Model | None) -> None:
    n, m = len(curves), len(curves.grid)
    empty = curves.empty_ids
    can_be_alone = model is None and isinstance(curves, Profiles)
    if n - len(empty) < getattr(model, "fewest_curves", 1 if can_be_alone else 2):
        raise InputError(
            f"clustering needs at least 2 curves with data, but there is only {n - len(empty)}; "
            f"{built_in_with('fewest_curves', 1)} can estimate a single curve"
        )
    if m < 2:
        raise InputError("a curve needs at least 2 points, but the values are all at one position")
    if empty:
        notify(
            f"{len(empty):,} of the curves have no observed point; they are kept, and their "
            f"membership follows the prior alone: {list_some(empty)}"
        )

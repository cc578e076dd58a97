"""From the user's data, model and settings to what a run starts from."""

from dataclasses import replace
from typing import Any

from torchfclust.data import Data, Profiles, list_some
from torchfclust.data.convert import as_curves, grid_fault
from torchfclust.errors import InputError, notify
from torchfclust.models.base import Calibration, Model
from torchfclust.models.choice import choose_model
from torchfclust.models.starts import check_start
from torchfclust.runner import budget, planning
from torchfclust.runner.settings import RunSettings
from torchfclust.runner.sharding import require_shardable


def prepared(
    curves: Data, model: Model | None, settings: RunSettings
) -> tuple[Data, Model, RunSettings, Calibration, str | None]:
    """All that a new run starts from. The last is the reason for the model, if it was chosen."""
    check_data(curves, model)
    start = check_start(settings.init, settings.chains, len(curves))
    model, reason = choose_model(curves) if model is None else (model, None)
    model = require_model(model)
    model.check_chains(settings.chains)
    curves = as_taken(curves, model)
    try:
        model = model.resolve(curves)
        require_shardable(curves, model, settings, settings.rank_count)
        budget.require_room(curves, model, settings)
        calibration = model.calibrate(curves)
    except ArithmeticError as error:
        raise InputError("the values' squares overflow or vanish: rescale the data") from error
    needs_float64 = model.needs_float64(calibration, len(curves))
    if needs_float64 and settings.dtype == "float32":
        notify("the noise is too small beside the signal for float32, so float64 is used")
    dtype = "float64" if needs_float64 or settings.dtype == "float64" else "float32"
    compiles = planning.compiles(model, settings)
    settings = replace(settings, init=start, dtype=dtype, compile=compiles)
    if settings.engine == "fused" and settings.device != "auto":
        planning.engine(curves, model, calibration, settings)  # refuse before any writing
    return curves, model, settings, calibration, reason


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model must be a model such as WaveletMixture(), not {model!r}")
    return model


def as_taken(curves: Data, model: Model) -> Data:
    name = type(model).__name__
    if not isinstance(curves, Profiles):
        if not model.reads_covariates and (curves.covariate_names or curves.neighbors):
            notify(f"{name} reads neither covariates nor neighbors; SpatialPartition does")
        return curves
    if model.takes_profiles:
        return curves
    if fault := grid_fault(curves):
        raise InputError(
            f"{name} needs a common grid; SplineMixture takes Profiles, and so does NestedMixture. "
            f"These have none: {fault}"
        )
    return as_curves(curves)


def check_data(curves: Data, model: Model | None) -> None:
    n, m = len(curves), len(curves.grid)
    empty = curves.empty_ids
    can_be_alone = model is None and isinstance(curves, Profiles)
    if n - len(empty) < getattr(model, "fewest_curves", 1 if can_be_alone else 2):
        raise InputError(
            f"clustering needs at least 2 curves with data, but there is only {n - len(empty)}; "
            "NestedMixture can estimate a single curve"
        )
    if m < 2:
        raise InputError("a curve needs at least 2 points, but the values are all at one position")
    if empty:
        notify(
            f"{len(empty):,} of the curves have no observed point; they are kept, and their "
            f"membership follows the prior alone: {list_some(empty)}"
        )

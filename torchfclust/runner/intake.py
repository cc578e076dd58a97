"""Whether the data can be clustered at all, and the form in which a model takes them."""

from typing import Any

from torchfclust.data import Data, Profiles, list_some
from torchfclust.data.convert import as_curves, grid_fault
from torchfclust.errors import InputError, notify
from torchfclust.models.base import Model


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

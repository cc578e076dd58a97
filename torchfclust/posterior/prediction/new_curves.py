"""Where new curves would go, among the clusters of a point estimate."""

from typing import Any

import torch
from torch import Tensor

from torchfclust.data import Curves, Data, Profiles, as_curves, as_data
from torchfclust.data.fields import spare
from torchfclust.errors import InputError
from torchfclust.interface import Sampler, State
from torchfclust.posterior.estimate.membership import match_clusters

_TILE_VALUES = 2**17


def predict_proba(partition: Tensor, states: list[State], sampler: Sampler, new: Data) -> Tensor:
    """(new, k + 1). The last column is for a cluster that the partition (n,) does not have."""
    matchings = [match_clusters(partition, state["labels"]).double() for state in states]
    chains, parts = sum(len(matching) for matching in matchings), []
    for batch in new.batches(_TILE_VALUES):
        by_slot = sampler.predict(states, batch)
        each = [
            probability[:, : matching.shape[1]].flatten(0, 1).T @ matching.flatten(0, 1)
            for probability, matching in zip(by_slot, matchings, strict=True)
        ]
        known = torch.stack(each).sum(0) / chains
        parts.append(torch.cat([known, (1 - known.sum(1, keepdim=True)).clamp(min=0)], 1).float())
    return torch.cat(parts)


def as_new(data: Any, fitted: Data, *, takes_profiles: bool) -> Data:
    """New curves, checked against the fitted ones and placed on their grid."""
    new = as_data(data) if takes_profiles else as_curves(data)
    if isinstance(new, Profiles):
        return new
    if isinstance(fitted, Profiles):
        if new.columns == tuple(map(str, range(len(new.grid)))) and new is not data:
            raise InputError("the new curves need positions: give Profiles, or Curves with a grid")
        return new
    _require_same_points(new, fitted)
    return Curves(spare(new.values), grid=fitted.grid)


def _require_same_points(new: Curves, fitted: Curves) -> None:
    """Curves that come with no grid or names of their own are taken to be on the fitted grid."""
    m, new_m = len(fitted.grid), len(new.grid)
    advice = "give the same columns, with empty cells or NaN for the points not observed"
    if new_m != m:
        raise InputError(f"the new curves have {new_m} points, but the run's have {m}: {advice}")
    unnamed = tuple(map(str, range(m)))
    if unnamed in (new.columns, fitted.columns):
        return
    # A run may have been given only the names, such as t_10, from which a file's grid is read.
    if new.columns == fitted.columns and fitted.grid.tolist() == list(range(m)):
        return
    is_moved = (new.grid - fitted.grid).abs() > 1e-3 * fitted.grid.diff().min()
    is_reordered = set(new.columns) == set(fitted.columns)
    for at, (name, fitted_name) in enumerate(zip(new.columns, fitted.columns, strict=True)):
        if is_moved[at] or (is_reordered and name != fitted_name):
            raise InputError(
                f"the new curves have point {name!r} where the run has {fitted_name!r}: {advice}"
            )

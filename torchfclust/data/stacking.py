"""Several sets of curves as one, joined end to end."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfclust.data.convert import as_curves
from torchfclust.data.curves import Curves
from torchfclust.data.fields import list_some
from torchfclust.errors import InputError, notify


def stack(sets: Mapping[Any, Any] | Sequence[Any]) -> Curves:
    """Join sets of curves end to end, matching their rows by id.

    Each set keeps its units and its relative spacing, and becomes one of the result's `parts`. A
    column is named "set: column", by the mapping's key or the set's number. Coordinates,
    neighbours, known labels and metadata are those of the first set; covariates are refused.
    """
    pairs = sets.items() if isinstance(sets, Mapping) else enumerate(sets, 1)
    named = {str(name): as_curves(data) for name, data in pairs}
    if len(named) < 2:
        raise InputError(f"stacking needs at least 2 sets of curves, not {len(named)}")
    first = next(iter(named.values()))
    ids = list(dict.fromkeys(name for curves in named.values() for name in curves.ids))
    if len(ids) > len(first) and (first.coords is not None or first.neighbors is not None):
        raise InputError(f"the first set gives no place for {list_some(ids[len(first) :])}")
    for name, curves in named.items():
        if curves.covariates is not None:
            raise InputError(f"set {name} has covariates, which cannot be stacked")
        if set(first.ids).isdisjoint(curves.ids):
            raise InputError(f"set {name} shares no id with the first, so no rows can be matched")
    unknown = [""] * (len(ids) - len(first))
    stacked = Curves(
        torch.cat([_in_order(curves, ids, name) for name, curves in named.items()], 1),
        grid=_joined_grid([curves.grid for curves in named.values()]),
        ids=ids,
        coords=first.coords,
        neighbors=first.neighbors,
        columns=[f"{name}: {point}" for name, curves in named.items() for point in curves.columns],
        geographic=first.geographic,
        parts=[size for curves in named.values() for size in curves.parts],
        known_labels=first.known_labels and [*first.known_labels, *unknown],
        metadata={name: [*column, *unknown] for name, column in first.metadata.items()},
    )
    if reports := [curves.account for curves in named.values() if curves.account]:
        stacked.account = "\n".join([f"{stacked.describe()}, stacked from:", *reports])
    return stacked


def _in_order(curves: Curves, ids: list[str], name: str) -> Tensor:
    rows = {own: row for row, own in enumerate(curves.ids)}
    if absent := [wanted for wanted in ids if wanted not in rows]:
        notify(f"set {name} lacks these curves, so their points are missing: {list_some(absent)}")
    with_blank = torch.nn.functional.pad(curves.values, (0, 0, 0, 1), value=torch.nan)
    return with_blank[[rows.get(wanted, -1) for wanted in ids]]


def _joined_grid(grids: list[Tensor]) -> Tensor:
    """Each grid is stretched to a mean step of 1, and follows the one before."""
    steps = [torch.cat([grid.new_ones(1), grid.diff() / grid.diff().mean()]) for grid in grids]
    return torch.cat(steps).cumsum(0) - 1

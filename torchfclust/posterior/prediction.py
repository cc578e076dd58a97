"""Where new curves would go, among the clusters of a point estimate."""

import torch
from torch import Tensor

from torchfclust.data import Curves
from torchfclust.errors import InputError
from torchfclust.models.base import Sampler
from torchfclust.posterior.membership import match_clusters
from torchfclust.posterior.samples import Samples

_STATES = 128
_TILE_VALUES = 2**17


def predict_proba(partition: Tensor, samples: Samples, sampler: Sampler, curves: Curves) -> Tensor:
    """(new, k + 1). The last column is for a cluster that the partition (n,) does not have."""
    states = list(samples.some_states(_STATES))
    matchings = [match_clusters(partition, state["labels"]).double() for state in states]
    chains = sum(len(matching) for matching in matchings)
    parts = []
    for values in curves.values.split(max(1, _TILE_VALUES // curves.values.shape[1])):
        by_slot = sampler.predict(states, Curves(values, grid=curves.grid))
        known = torch.stack(
            [
                torch.einsum("csn,csk->nk", probability[:, : matching.shape[1]], matching)
                for probability, matching in zip(by_slot, matchings, strict=True)
            ]
        ).sum(0)
        parts.append(known / chains)
    known = torch.cat(parts)
    return torch.cat([known, (1 - known.sum(1, keepdim=True)).clamp(min=0)], 1).float()


def require_same_points(new: Curves, fitted: Curves) -> None:
    """Curves that come with no grid or names of their own are taken to be on the fitted grid."""
    m, new_m = len(fitted.grid), len(new.grid)
    advice = "give the same columns, with empty cells or NaN for the points not observed"
    if new_m != m:
        raise InputError(f"the new curves have {new_m} points, but the run's have {m}: {advice}")
    unnamed = tuple(map(str, range(m)))
    if unnamed in (new.columns, fitted.columns):
        return
    is_moved = (new.grid - fitted.grid).abs() > 1e-3 * fitted.grid.diff().min()
    is_reordered = set(new.columns) == set(fitted.columns)
    for at, (name, fitted_name) in enumerate(zip(new.columns, fitted.columns, strict=True)):
        if is_moved[at] or (is_reordered and name != fitted_name):
            raise InputError(
                f"the new curves have point {name!r} where the run has {fitted_name!r}: {advice}"
            )

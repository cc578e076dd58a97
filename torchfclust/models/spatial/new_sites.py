"""Which region a new site would join. It is judged alone, and opens no region of its own."""

import torch
from torch import Tensor

from torchfclust.data import Curves, list_some
from torchfclust.data.places import distances
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, State
from torchfclust.kernels.allocation.slots import indicator, slot_counts
from torchfclust.kernels.linalg import cholesky, log_determinant, solve_lower
from torchfclust.models.spatial.parts import Parts
from torchfclust.models.spatial.regression.observations import design_of


def place(
    parts: Parts, fitted: Curves, calibration: Calibration, state: State, new: Curves
) -> Tensor:
    """(chain, slot, new) probabilities, with the variance of a region's average site."""
    data, layout = parts.data, parts.layout(state)
    noise, field = parts.variation.by_mode(state, layout)
    variance = layout.sums(noise + field) / layout.sizes[..., None].clamp(min=1)
    variance = variance.masked_fill(layout.sizes[..., None] == 0, 1)[:, :, None]
    functions = data.synthesize(state["effects"])
    fits = torch.einsum("csit,nit->csnt", functions, design_of(new, calibration))
    residuals = data.analyze((data.units.standardize(new.values) - fits).nan_to_num(0.0))
    weighted = residuals / variance
    misfit = (residuals * weighted + variance.log()).sum(-1)
    missing = new.values.isnan()
    for site in missing.any(1).nonzero()[:, 0].tolist():
        columns = data.wavelets.T[missing[site]]
        factor = cholesky((columns / variance) @ columns.T)
        explained = solve_lower(factor, weighted[:, :, site] @ columns.T).square().sum(-1)
        misfit[:, :, site] += log_determinant(factor) - explained
    return (_prior(parts, state, fitted, new).log() - misfit / 2).softmax(1)


def _prior(parts: Parts, state: State, fitted: Curves, new: Curves) -> Tensor:
    """Prior weights: a region's number of sites within K steps of the nearest fitted site or,
    without coordinates, on the whole map."""
    labels, slots = state["labels"], state["centers"].shape[1]
    if new.coords is None or fitted.coords is None or not fitted.coords.isfinite().all():
        return slot_counts(labels, slots)[..., None]
    if unknown := (~new.coords.isfinite()).any(1).nonzero()[:, 0].tolist():
        names = list_some([new.ids[site] for site in unknown])
        raise InputError(f"these new sites have coordinates that are not finite: {names}")
    places = torch.cat([new.coords, fitted.coords])
    both = Curves(torch.zeros(len(places), 1), coords=places, geographic=fitted.geographic)
    nearest = distances(both)[: len(new), len(new) :].argmin(1)
    nearby = parts.voronoi.sites.within_order[:, nearest]
    is_near = torch.zeros(len(fitted), len(new), dtype=torch.float64).scatter_(0, nearby, 1)
    return indicator(labels, slots, torch.float64) @ is_near

"""Distances between the places where curves were measured."""

import torch
from torch import Tensor

from torchfclust.data.curves import Curves
from torchfclust.data.fields import list_some
from torchfclust.errors import InputError

_EARTH_RADIUS_KM = 6371.0


def distances(curves: Curves) -> Tensor:
    """(n, n) in the units of the coordinates or, if those are geographic, great-circle km."""
    if curves.coords is None:
        raise InputError("the curves have no coordinates: give coords, or --coords FILE")
    unknown = (~curves.coords.isfinite()).any(1).nonzero()[:, 0].tolist()
    if unknown:
        names = list_some([curves.ids[row] for row in unknown])
        raise InputError(f"these curves have coordinates that are not finite: {names}")
    points = curves.coords
    if curves.geographic:  # onto the unit sphere, where the distances are chords
        latitude, longitude = points.deg2rad().T
        ring = latitude.cos()
        points = torch.stack([ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], 1)
    # The default mode goes through a matrix product, which rounds short distances away.
    straight = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
    if not curves.geographic:
        return straight
    return 2 * _EARTH_RADIUS_KM * (straight / 2).clamp(max=1).asin()

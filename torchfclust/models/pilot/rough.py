"""Units, samples of rows, stand-ins for gaps and a first idea of the noise, of curves (n, m)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_PROBES = 256
_REFERENCES = 2048
_TILE_ELEMENTS = 2**21
# Mean squared differences below this, in standardised units, are rounding.
_SAME_CURVE = 1e-13


class Units(NamedTuple):
    """The centre (m,) and the scale () that take curves to standardised units."""

    center: Tensor
    scale: Tensor

    @classmethod
    def of(cls, values: Tensor, *, centered: bool = True) -> "Units":
        """The mean curve, and the root mean square distance of the points from it."""
        seen = sum((~tile.isnan()).sum(0) for tile in row_tiles(values))
        center = fill_gaps((values.nansum(0) / seen)[None])[0] * centered
        # Dividing by the largest deviation first keeps the squares from overflowing.
        peak = max((tile - center).nan_to_num_(0).abs_().max() for tile in row_tiles(values))
        if peak == 0:
            return cls(center, torch.ones_like(peak))
        squares = sum(((tile - center) / peak).square_().nansum() for tile in row_tiles(values))
        return cls(center, peak * (squares / torch.as_tensor(seen).sum()).sqrt())

    def standardize(self, values: Tensor) -> Tensor:
        return (values - self.center.to(values.device)).div_(self.scale.to(values.device))

    def restore(self, values: Tensor) -> Tensor:
        return values.double() * self.scale.to(values.device) + self.center.to(values.device)


def row_tiles(values: Tensor) -> tuple[Tensor, ...]:
    """Views of some rows each, so that temporaries stay small."""
    return values.split(max(1, _TILE_ELEMENTS // values.shape[-1]), dim=-2)


def some_rows(values: Tensor, most: int) -> Tensor:
    """At most so many rows, spread over the table without a period that its order could share."""
    if len(values) <= most:
        return values
    generator = torch.Generator().manual_seed(0)
    return values[torch.randperm(len(values), generator=generator)[:most]]


def fill_gaps(values: Tensor) -> Tensor:
    """Bridge gaps with straight lines and hold the ends level. An empty curve becomes zero."""
    missing = values.isnan()
    if not missing.any():
        return values
    m = values.shape[1]
    position = torch.arange(m)
    before = torch.where(missing, -1, position).cummax(1).values
    after = torch.where(missing, m, position).flip(1).cummin(1).values.flip(1)
    before, after = torch.where(before < 0, after, before), torch.where(after == m, before, after)
    left, right = (values.gather(1, side.clamp(0, m - 1)) for side in (before, after))
    along = (position - before) / (after - before).clamp(min=1)
    return left.lerp(right, along.to(values)).nan_to_num(0.0)


def neighbor_differences(standardized: Tensor) -> Tensor:
    """(pair, m): some curves minus the nearest curve that is not a copy, over √2.

    Neighbours tend to share a cluster, so this is a sample of the noise that needs no clustering.
    A point is NaN where either curve lacks it. There is no pair if all the curves are the same.
    """
    references = some_rows(standardized, _REFERENCES)
    probes = references[:_PROBES] if len(standardized) > _REFERENCES else references
    probes = probes[:: math.ceil(len(probes) / _PROBES)]
    (a, has_a), (b, has_b) = (
        (side.nan_to_num(0.0), (~side.isnan()).double()) for side in (probes, references)
    )
    shared = has_a @ has_b.T
    distance = (a.square() @ has_b.T + has_a @ b.square().T - 2 * a @ b.T) / shared.clamp(min=1)
    size = (a.square().sum(1, keepdim=True) / shared.clamp(min=1)).clamp(min=1)
    shared = shared * (distance > _SAME_CURVE * size)
    # Curves that share few points can look close by chance.
    comparable = (shared > 0) & (2 * shared >= shared.amax(1, keepdim=True))
    nearest = distance.masked_fill(~comparable, math.inf).argmin(1)
    return ((probes - references[nearest]) / math.sqrt(2))[comparable.any(1)]

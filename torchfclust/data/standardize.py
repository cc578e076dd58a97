"""For curves (n, m): standardisation, subsampling, gap filling and a sample of the noise."""

import math
from typing import NamedTuple

import torch
from scipy.linalg import norm
from torch import Tensor

from torchfclust.data.tiles import has_gap, row_tiles

# The nearest neighbours of at most _PROBES curves are sought among at most _REFERENCES.
_PROBES = 256
_REFERENCES = 2048
# Mean squared differences below this, in standardised units, are rounding.
_SAME_CURVE = 1e-13


class Units(NamedTuple):
    """The centre (m,) and the scale () that take curves to standardised units."""

    center: Tensor
    scale: Tensor

    @classmethod
    def of(cls, values: Tensor, *, centered: bool = True) -> "Units":
        """The mean curve, and the root mean square distance of the points from it."""
        total, seen = values.new_zeros(values.shape[1]), torch.full(values.shape[1:], len(values))
        for tile in row_tiles(values):
            sums = tile.sum(0)
            if has_gap(sums):
                sums, seen = tile.nansum(0), seen - tile.isnan().sum(0)
            total += sums
        center, root = fill_gaps((total / seen)[None])[0] * centered, float(seen.sum()) ** 0.5
        deviations = ((tile - center).nan_to_num_(0).flatten() for tile in row_tiles(values))
        # Neither of these norms forms a square, which could overflow or vanish.
        scale = math.hypot(*(norm(part.numpy(), check_finite=False) for part in deviations))
        return cls(center, center.new_tensor(scale / root if scale else 1.0))

    def standardize(self, values: Tensor) -> Tensor:
        return (values - self.center.to(values.device)).div_(self.scale.to(values.device))

    def restore(self, values: Tensor) -> Tensor:
        return values.double() * self.scale.to(values.device) + self.center.to(values.device)


def some_rows(values: Tensor, most: int) -> Tensor:
    """A fixed random sample of rows. Every k-th row could follow a period in their order."""
    if len(values) <= most:
        return values
    generator = torch.Generator().manual_seed(0)
    return values[torch.randperm(len(values), generator=generator)[:most]]


def fill_gaps(values: Tensor) -> Tensor:
    """Interpolate gaps linearly, and extend the ends as constants. An empty curve becomes zero."""
    rows = has_gap(values).nonzero()[:, 0]
    if not len(rows):
        return values
    incomplete, m = values[rows], values.shape[1]
    missing, position = incomplete.isnan(), torch.arange(m)
    before = torch.where(missing, -1, position).cummax(1).values
    after = torch.where(missing, m, position).flip(1).cummin(1).values.flip(1)
    before, after = torch.where(before < 0, after, before), torch.where(after == m, before, after)
    left, right = (incomplete.gather(1, end.clamp(0, m - 1)) for end in (before, after))
    along = (position - before) / (after - before).clamp(min=1)
    return values.index_copy(0, rows, left.lerp(right, along.to(values)).nan_to_num(0.0))


def count_distinct(rows: Tensor) -> int:
    # Adding zero turns −0.0 into 0.0, whose bytes differ.
    return len({row.tobytes() for row in (rows + 0.0).numpy()})


def neighbor_differences(standardized: Tensor) -> Tensor:
    """(pair, m): some curves minus the nearest curve that is not a copy, over √2.

    Neighbours tend to share a cluster, so this is a sample of the noise that needs no clustering.
    A point is NaN where either curve lacks it. There is no pair if all the curves are the same.
    """
    references = some_rows(standardized, _REFERENCES)
    probes = references[:_PROBES] if len(standardized) > _REFERENCES else references
    probes = probes[:: math.ceil(len(probes) / _PROBES)]
    a, b = probes.nan_to_num(0.0), references.nan_to_num(0.0)
    if has_gap(references).any():
        has_a, has_b = (~probes.isnan()).double(), (~references.isnan()).double()
        shared, squares = has_a @ has_b.T, a.square() @ has_b.T + has_a @ b.square().T
    else:
        squares = a.square().sum(1, keepdim=True) + b.square().sum(1)
        shared = torch.full_like(squares, a.shape[1])
    distance = (squares - 2 * a @ b.T) / shared.clamp(min=1)
    size = (a.square().sum(1, keepdim=True) / shared.clamp(min=1)).clamp(min=1)
    shared = shared * (distance > _SAME_CURVE * size)
    # Curves that share few points can look close by chance.
    comparable = (shared > 0) & (2 * shared >= shared.amax(1, keepdim=True))
    nearest = distance.masked_fill(~comparable, math.inf).argmin(1)
    return ((probes - references[nearest]) / math.sqrt(2))[comparable.any(1)]

"""Uniform noise that breaks the ties in discrete or coarsely rounded curves.

A normal density has no upper bound, so curves that agree exactly would form clusters of almost no
variance. Spreading each value over the step that it was recorded in removes that reward. The noise
is a fixed function of the table's shape, so a run sees the same values whenever it is bound.
"""

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.data.standardize import Units, neighbor_differences
from torchfclust.data.tiles import map_tiles, row_tiles
from torchfclust.interface import Calibration


def dither_width(sample: Tensor) -> float:
    """The usual step between neighbouring curves that tie at most points, or zero if none do."""
    units = Units.of(sample)
    steps = neighbor_differences(units.standardize(sample)).abs() * (2**0.5 * units.scale)
    is_step = steps > 0
    is_tied = (steps == 0).sum(1, keepdim=True) > is_step.sum(1, keepdim=True)
    # If every curve has a copy, the steps are between groups, and there is no noise to break up.
    if not is_tied.any() or sample.nan_to_num().unique(dim=0, return_counts=True)[1].min() > 1:
        return 0.0
    # The other pairs' steps bound it, or one copy with a wild value would set it for all.
    return float(torch.minimum(steps[is_step & is_tied].median(), steps[is_step].median()))


def width_in(calibration: Calibration) -> float:
    """In the data's units. Runs from releases that did not dither have no entry."""
    return float(calibration.get("dither", 0.0))


def dithered(values: Tensor, width: float) -> Tensor:
    if not width:
        return values
    generator = random.seeded(0)

    def of_tile(tile: Tensor) -> Tensor:
        return tile + width * (random.uniform(tile.shape, tile, generator) - 0.5)

    return map_tiles(of_tile, row_tiles(values))

"""Looks at the data before sampling, for scaling, default priors, starts and the choice of model.

Everything here works on CPU float64 tensors, and gives the same answer whatever the run's seed.
"""

from torchfclust.data.tiles import row_tiles
from torchfclust.models.pilot.rough import (
    Units,
    count_distinct,
    fill_gaps,
    neighbor_differences,
    some_rows,
)

__all__ = ["Units", "count_distinct", "fill_gaps", "neighbor_differences", "row_tiles", "some_rows"]

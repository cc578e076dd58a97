"""The closest pairs among all the curves, which show copies and rare tight groups."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.data.standardize import fill_gaps
from torchfclust.data.tiles import map_tiles, row_tiles, tile_height

_PROJECTIONS, _SORTS, _PAIRS_FROM_EACH_SORT = 8, 4, 1024


def closest_pairs(values: Tensor, prepare: Callable[[Tensor], Tensor]) -> Tensor:
    """(pair,) the noise variances that some of the closest pairs of curves imply, least first.

    A sample would miss a rare tight group. Its curves are adjacent when all the curves are sorted
    along a random direction, which takes one pass over them. `prepare` standardises some rows.
    """
    (n, m), generator = values.shape, random.seeded(0)
    directions = random.normal((m, _PROJECTIONS), values, generator)
    sketch = map_tiles(lambda tile: fill_gaps(prepare(tile)) @ directions, row_tiles(values))
    found = []
    for along in sketch.T[:_SORTS]:
        order = along.argsort(stable=True)
        distances = sketch[order].diff(dim=0).norm(dim=1)
        at = distances.topk(min(_PAIRS_FROM_EACH_SORT, n - 1), largest=False).indices
        found.append(order[at].minimum(order[at + 1]) * n + order[at].maximum(order[at + 1]))

    def variances(pairs: Tensor) -> Tensor:
        return (prepare(values[pairs // n]) - prepare(values[pairs % n])).square().nanmean(1) / 2

    each = map_tiles(variances, torch.cat(found).unique().split(tile_height(m)))
    return each[~each.isnan()].sort().values

"""The slice step of `scalar_atoms.allocate`, with a table in place of two of its three searches.

A binary search costs a CPU a mispredicted branch at every step. Here the slice is widened to the
edges of a grid, which knows the weight below each. The atom drawn from the wider interval is a
proposal, and is taken if it lies in the slice. The interval depends on the slice alone, so that
keeps the posterior; and the cells are narrow beside the noise, so most proposals are taken.
"""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels import scalar_atoms
from torchfclust.kernels.devices import reads_are_free
from torchfclust.kernels.features import tile_elements

_CELLS = 512
# Both are in units of the noise. The grid reaches so far past the values.
_WIDEST_CELL, _MARGIN = 0.75, 4.0
# With fewer values in a mixture, its table would cost more than the searches.
_FEWEST_VALUES = 100
# Either way holds about this many tables of the values' size.
_TABLES = 4


def allocate(
    values: Tensor, labels: Tensor, atoms: Tensor, weights: Tensor, generator: Generator
) -> Tensor:
    """New labels (..., n) for values (..., n) ~ N(atom, 1), given weights (..., slot)."""
    n = labels.shape[-1]
    if n < _FEWEST_VALUES or not reads_are_free(labels):
        return scalar_atoms.allocate(values, labels.long(), atoms, weights, generator).to(labels)
    tables = [table.flatten(0, -2) for table in (values, labels, atoms, weights)]
    drawn, height = torch.empty_like(tables[1]), tile_elements(labels.device) // (_TABLES * n)
    fits = tables[0].amax(1) - tables[0].amin(1) + 2 * _MARGIN <= _CELLS * _WIDEST_CELL
    for chosen, draw in ((fits, _on_grid), (~fits, scalar_atoms.allocate)):
        for rows in filter(len, chosen.nonzero()[:, 0].split(max(1, height))):
            own, current, places, masses = (table.index_select(0, rows) for table in tables)
            drawn.index_copy_(
                0, rows, draw(own, current.long(), places, masses, generator).to(drawn)
            )
    return drawn.view_as(labels)


def _on_grid(
    values: Tensor, labels: Tensor, atoms: Tensor, weights: Tensor, generator: Generator
) -> Tensor:
    """For mixtures (row, ·). Places are counted in cells, for which float32 is ample."""
    low = values.amin(1, keepdim=True) - _MARGIN
    density = _CELLS / (values.amax(1, keepdim=True) + _MARGIN - low)
    values, places = ((part - low).float().mul_(density.float()) for part in (values, atoms))
    order = atoms.argsort(dim=1, stable=True)
    cumulative = weights.gather(1, order).cumsum(1)
    # Column k is the weight in the cells before k.
    below = weights.new_zeros(len(weights), 1 + _CELLS)
    below[:, 1:].scatter_add_(1, _cell_of(places.nan_to_num(0.0)), weights)
    below.cumsum_(1)

    height, share = random.uniform((2, *labels.shape), values, generator)
    distance = places.gather(1, labels).sub_(values)
    allowed = height.neg_().add_(1).log_().mul_(-2 * density.square().float())
    reach = allowed.addcmul_(distance, distance).sqrt_().nan_to_num_(0.0)
    first, past = below.gather(1, _cell_of(values - reach)), _cell_of(values + reach)
    target = first.lerp_(below[:, 1:].gather(1, past), share.double())
    proposed = order.gather(
        1, torch.searchsorted(cumulative[:, :-1].contiguous(), target, right=True)
    )
    # A closed slot is out of reach, and nothing leaves one.
    is_closed = weights == 0
    is_inside = (
        places.masked_fill(is_closed, torch.inf).gather(1, proposed).sub_(values).abs_() <= reach
    )
    return proposed.where(is_inside & ~is_closed.gather(1, labels), labels)


def _cell_of(places: Tensor) -> Tensor:
    return places.clamp_(0, _CELLS - 1).long()

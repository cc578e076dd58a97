"""The form of every family's predictive: constant − exponent · log(1 + scale · distance).

A table (2, 3, slot) holds those three for each slot, first for a newcomer and then for a member.
"""

from torchfclust.kernels.fused.jit import Floats, inlined
from torchfclust.kernels.fused.mixture import lanes
from torchfclust.kernels.fused.mixture.lanes import Lanes

CONSTANT, EXPONENT, SCALE = range(3)
# Taking a member out can round 1 + scale · distance down to nothing.
LEAST_GROWTH = 1e-16


@inlined
def part(table: Floats, which: int, first: int, is_member: Lanes) -> Lanes:
    """Of the slots from `first` on, where `is_member` is 1 in the curve's own and 0 elsewhere."""
    slots = table.shape[2]
    of_member = lanes.load(table, (3 + which) * slots + first)
    return lanes.where_less(0.5, is_member, of_member, lanes.load(table, which * slots + first))


@inlined
def log_density(table: Floats, first: int, is_member: Lanes, distances: Lanes) -> Lanes:
    growth = lanes.maximum(1 + part(table, SCALE, first, is_member) * distances, LEAST_GROWTH)
    exponent = part(table, EXPONENT, first, is_member)
    return part(table, CONSTANT, first, is_member) - exponent * lanes.log(growth)

"""The form of every family's predictive: constant − exponent · log(1 + scale · distance).

A table (2, 3, slot) holds those three for each slot, for a curve outside it, then for a member.
"""

from torchfclust.kernels.fused.jit import Floats, inlined
from torchfclust.kernels.fused.mixture import lanes
from torchfclust.kernels.fused.mixture.lanes import Lanes

CONSTANT, EXPONENT, SCALE = range(3)
# Taking a member out can round 1 + scale · distance down to nothing.
LEAST_GROWTH = 1e-16


@inlined
def part(table: Floats, which: int, slot: int, is_member: Lanes) -> Lanes:
    return lanes.where_less(0.5, is_member, table[1, which, slot], table[0, which, slot])


@inlined
def log_density(table: Floats, slot: int, is_member: Lanes, distances: Lanes) -> Lanes:
    growth = lanes.maximum(1 + part(table, SCALE, slot, is_member) * distances, LEAST_GROWTH)
    exponent = part(table, EXPONENT, slot, is_member)
    return part(table, CONSTANT, slot, is_member) - exponent * lanes.log(growth)

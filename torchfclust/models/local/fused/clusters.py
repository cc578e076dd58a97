"""The counts and sums of one coefficient's clusters."""

from torchfclust.kernels.fused.jit import Floats, Integers, compiled
from torchfclust.models.local.fused.arrays import Labels


@compiled
def tally(values: Floats, labels: Labels, counts: Integers, sums: Floats) -> int:
    """Recompute `counts` and `sums` from the labels. Returns one past the last occupied slot."""
    for slot in range(len(counts)):
        counts[slot], sums[slot] = 0, 0.0
    used = 0
    for i in range(len(labels)):
        counts[labels[i]] += 1
        sums[labels[i]] += values[i]
        used = max(used, labels[i] + 1)
    return used


@compiled
def first_empty(counts: Integers) -> int:
    slot = 0
    while counts[slot]:
        slot += 1
    return slot

"""The sums over a chain's clusters and coefficients from which its trace is made."""

import math

from torchfclust.kernels.fused.jit import Floats, compiled
from torchfclust.models.local.fused.arrays import Chain, Priors, Scratch
from torchfclust.models.local.fused.base_measure import log_evidence, process_of

SUMMARIES = 6
SLOTS, LOG_PARTITIONS, DISTINCT, TIES, SCALING_SQUARES, DETAIL_SQUARES = range(SUMMARIES)


@compiled
def summarize(chain: Chain, priors: Priors, scratch: Scratch, summary: Floats) -> None:
    """Add to `summary`, which starts at zero. Ties count ordered pairs of curves."""
    (counts, sums, used), (parts, n) = scratch.clusters, chain.heights.shape
    concentration = chain.concentration[0]
    seating = math.lgamma(concentration) - math.lgamma(concentration + n)
    for t in range(len(used)):
        process = process_of(chain, priors, priors.level_of[t], chain.finest_level[0])
        log_partition, zeros = seating, 0
        for slot in range(used[t]):
            count = counts[t, slot]
            if not count:
                continue
            log_partition += math.log(concentration) + priors.log_gamma[count]
            log_partition += log_evidence(process, float(count), sums[t, slot])
            if chain.atoms[t, slot] == 0:
                zeros += count
            else:
                summary[DISTINCT] += 1
                summary[TIES] += count * (count - 1)
        summary[SLOTS] = max(summary[SLOTS], used[t])
        summary[LOG_PARTITIONS] += log_partition
        summary[DISTINCT] += zeros > 0
        summary[TIES] += zeros * (zeros - 1)
    for c in range(len(scratch.coefficients)):
        squares = 0.0
        for i in range(n):
            squares += scratch.coefficients[c, i] ** 2
        summary[SCALING_SQUARES if c < parts else DETAIL_SQUARES] += squares

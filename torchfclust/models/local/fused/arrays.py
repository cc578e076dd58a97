"""What the kernel reads and writes, for n curves of m coefficients, of which t are details.

The scaling coefficients, one for each part of a curve, come before the details.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchfclust.kernels.fused.jit import Floats, Integers

Labels = NDArray[np.int16]

# The Gibbs scan pads its candidates to a multiple of this, so that the loop over them uses SIMD.
LANES = 4


class Priors(NamedTuple):
    """Each pair is a shape and a rate, or a beta's two shapes. Zeros mean a fixed value."""

    noise: tuple[float, float]
    slab_scale: tuple[float, float]
    inclusion: tuple[float, float]
    concentration: tuple[float, float]
    log_finest: Floats  # (level,) of the finest level, and empty if that is fixed
    scaling_variance: float  # of a curve's true scaling coefficients
    level_of: Integers  # (t,)
    decay: Floats  # (level,) τ² over the slab scale
    log_gamma: Floats  # (n + 1,) log Γ(size), a cluster's factor in the partition's prior


class Schedule(NamedTuple):
    """What a scan does for each coefficient."""

    proposals: int  # to split or merge
    gibbs_passes: int
    ranked: Labels  # (t, n) the curves, sorted by their interpolated coefficient


class Sparse(NamedTuple):
    """A matrix in compressed sparse row (CSR) form."""

    starts: Integers
    columns: Integers
    values: Floats


class Gaps(NamedTuple):
    """The q missing points of g curves, in order."""

    curves: Integers  # (g,)
    starts: Integers  # (g + 1,) where each curve's points begin
    positions: Integers  # (q,) along the curve
    by_position: Sparse  # (m, m) every wavelet's value at the positions that some curve lacks
    by_wavelet: Sparse  # its transpose


class Data(NamedTuple):
    """With a first axis for the chains, which has length 1 if they all see the same curves."""

    coefficients: Floats  # (m, n) with the gaps interpolated
    stand_ins: Floats  # (q,) the interpolated values of the missing points


class Chain(NamedTuple):
    """As in the tensor state. Python passes all the chains, along a further first axis."""

    labels: Labels  # (t, n)
    atoms: Floats  # (t, n)
    heights: Floats  # (part, n) the true scaling coefficients, under the state's key for them
    imputed: Floats  # (q,)
    inclusion_log_odds: Floats  # (level,)
    variance: Floats  # (1,), like the rest
    slab_scale: Floats
    concentration: Floats
    finest_level: Integers


class Clusters(NamedTuple):
    """Each cluster's size and sum of values, for the chain that is being updated."""

    counts: Integers  # (t, n)
    sums: Floats  # (t, n)
    used: Integers  # (t,) the slots from here on are empty


class Predictive(NamedTuple):
    """The predictive density's constants (n + 1,) by cluster size: see `base_measure.tabulate`."""

    shrinkage: Floats
    half_precision: Floats
    log_weight: Floats
    log_weight_of_zero: Floats


class Urn(NamedTuple):
    """The clusters that a value may join in a Gibbs scan (Pólya urn), each with the log weight

    log_weight − half_precision · (value − mean)²
    """

    counts: Integers
    sums: Floats
    means: Floats
    half_precisions: Floats
    log_weights: Floats
    weights: Floats


class Scratch(NamedTuple):
    """One thread's working space. It is overwritten for each chain."""

    coefficients: Floats  # (m, n) with the chain's own draw of the gaps
    clusters: Clusters
    predictive: Predictive
    urn: Urn
    shuffled: Integers  # (n,) the curves in a random order
    indices: Integers  # (2, n + some)
    along_curve: Floats  # (4, m)
    by_level: Floats  # (2, level)

    @classmethod
    def sized(cls, n: int, m: int, details: int, levels: int) -> "Scratch":
        candidates = n + 2 + LANES
        return cls(
            np.zeros((m, n)),
            Clusters(_whole(details, n), np.zeros((details, n)), _whole(details)),
            Predictive(*np.zeros((4, n + 1))),
            Urn(_whole(candidates), *np.zeros((5, candidates))),
            _whole(n),
            _whole(2, candidates),
            np.zeros((4, m)),
            np.zeros((2, levels)),
        )


def _whole(*shape: int) -> Integers:
    return np.zeros(shape, np.int64)

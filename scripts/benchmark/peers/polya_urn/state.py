"""What the compiled functions pass around, and the ways in which they are compiled."""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.random import Generator
from numpy.typing import NDArray

compiled = njit(nogil=True, fastmath=True, error_model="numpy")
# Numba's atomic reference counts are dear in an inner loop. Without them, nothing may allocate.
uncounted = njit(_nrt=False, fastmath=True, error_model="numpy")
inlined = njit(inline="always", fastmath=True, error_model="numpy")

# A weight this far below the largest is lost when they are added, so its exp can be skipped.
LOG_ROUNDING_ERROR = -40.0
ATOMS_AT_ONCE = 4


class Problem(NamedTuple):
    """What all chains share: the data, and the priors' shapes and rates."""

    coefficients: NDArray[np.float32]  # (n, m)
    energies: NDArray[np.float64]  # (n,) sums of squares
    levels: NDArray[np.int64]  # (m,)
    noise_shape: float
    noise_rate: float
    slab_shape: float
    slab_rates: NDArray[np.float64]  # (levels,)
    concentration_shape: float
    concentration_rate: float


class Clusters(NamedTuple):
    """A slot for every curve, so there is no cap. Slots never used take no physical memory."""

    sizes: NDArray[np.int64]  # (slots,)
    sums: NDArray[np.float64]  # (slots, m)
    energies: NDArray[np.float64]  # (slots,)
    means: NDArray[np.float32]  # (slots, m) β
    precisions: NDArray[np.float64]  # (slots,) 1/σ²
    used: NDArray[np.int64]  # (1,) every slot from here on is empty


class Hyperparameters(NamedTuple):
    included: NDArray[np.bool_]  # (m,) γ
    slab_scales: NDArray[np.float64]  # (levels,) g
    inclusion: NDArray[np.float64]  # (levels,) π, unused at level 0
    concentration: NDArray[np.float64]  # (1,) α


class NewCluster(NamedTuple):
    """What it takes to weigh and to open a new cluster, fixed for one pass of the urn."""

    variances: NDArray[np.float64]  # (m,) V
    marginal_precisions: NDArray[np.float32]  # (m,) 1/(1 + V)
    log_constant: float


class Chain(NamedTuple):
    labels: NDArray[np.int64]  # (n,)
    clusters: Clusters
    hyper: Hyperparameters
    rng: Generator

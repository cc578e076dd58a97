"""Whether chains visit the same partitions, which no scalar trace can show.

The last draws of some chains serve as landmarks. If the chains sample one distribution, another
chain is as far from a landmark as the landmark's own chain is, however diffuse that distribution.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfclust.errors import InputError
from torchfclust.posterior.diagnostics.convergence import MIN_DRAWS, as_groups
from torchfclust.posterior.estimate.search import FINAL_LABELS, expected_loss
from torchfclust.posterior.estimate.supported import binder_estimate, keep_supported_clusters
from torchfclust.posterior.label_arrays import as_labels, spread
from torchfclust.posterior.partitions import adjusted_rand, variation_of_information

# Evenly spread subsets keep the check cheap enough to repeat during a run.
MAX_CURVES = 2_000
MAX_LANDMARKS = 16
DRAWS_PER_CHAIN = 32
COMPARED_LABELS = 20_000_000
LABELS_PER_HALF = 200_000

MIN_HALVES_ARI = 0.8
# If quick estimates agree less than this, the full search (up to a minute) would not mend it.
_HOPELESS_ARI = 0.3

# A chain stands apart when its gap exceeds both. Moving one curve in 300 is about 0.05 bits.
MIN_GAP_BITS = 0.05
MIN_GAP_DEVIATIONS = 2.0


@dataclass(frozen=True)
class Agreement:
    """How the chains' partitions compare. What there is too little to measure is NaN.

    Attributes:
        within: the mean variation of information, in bits, between draws of one chain.
        between: the same between draws of different chains.
        stray_chains: the chains that stay apart from the largest group of chains.
        halves_ari: the adjusted Rand index of the point estimates from two halves of the chains.
    """

    within: float = math.nan
    between: float = math.nan
    stray_chains: tuple[int, ...] = ()
    halves_ari: float = math.nan


def compare_chains(labels: Tensor, start_groups: Tensor) -> Agreement:
    """Compare (chain, draw, n) labels across chains, given their (chain,) kinds of start."""
    array = as_labels(labels, "labels")
    if array.ndim != 3:
        raise InputError(f"labels must have shape (chain, draw, n), not {array.shape}")
    n_chains, n_draws, n = array.shape
    groups = as_groups(start_groups, n_chains)
    if n_chains == 1:
        return Agreement()
    curves = spread(n, MAX_CURVES)
    halves_ari = _compare_halves(array, curves, groups)
    if n_draws < MIN_DRAWS:
        return Agreement(halves_ari=halves_ari)

    draws = np.linspace(0, n_draws - 1, min(n_draws, DRAWS_PER_CHAIN)).round().astype(int)
    sample = torch.from_numpy(array[np.ix_(np.arange(n_chains), draws, curves)])
    owners = spread(n_chains, min(max(COMPARED_LABELS // sample.numel(), 2), MAX_LANDMARKS))
    earlier = sample[:, :-1].contiguous()
    distance = np.stack([variation_of_information(sample[o, -1], earlier).numpy() for o in owners])
    is_owner = owners[:, None] == np.arange(n_chains)
    return Agreement(
        within=float(distance[is_owner].mean()),
        between=float(distance[~is_owner].mean()),
        stray_chains=_stray_chains(distance, is_owner),
        halves_ari=halves_ari,
    )


def _stray_chains(distance: np.ndarray, is_owner: np.ndarray) -> tuple[int, ...]:
    """Find them from distances (landmark, chain, draw) and a mask of each landmark's own chain."""
    _, n_chains, n_draws = distance.shape

    def gap_to_owner(centre: np.ndarray) -> np.ndarray:
        return np.abs(centre - centre[is_owner][:, None])

    # An excursion moves only the mean, and hopping between two modes moves mainly the median.
    gap = np.minimum(gap_to_owner(distance.mean(axis=2)), gap_to_owner(np.median(distance, axis=2)))
    deviation = np.sqrt(distance.var(axis=2, ddof=1).mean(axis=1, keepdims=True))
    # Among many short chains, some are far out by chance alone.
    by_chance = (3 + math.log(n_chains)) * math.sqrt(2 / n_draws)
    apart = (gap > MIN_GAP_BITS) & (gap > max(MIN_GAP_DEVIATIONS, by_chance) * deviation)
    # The landmark with the fewest chains apart from it belongs to the largest group.
    strays = min((np.flatnonzero(row).tolist() for row in apart if row.any()), key=len, default=[])
    return tuple(strays)


def _compare_halves(labels: np.ndarray, curves: np.ndarray, groups: np.ndarray) -> float:
    """Mimic two independent runs: each half of the chains gets its share of each kind of start."""
    by_start = np.argsort(groups, kind="stable")
    halves = by_start[0::2], by_start[1::2]

    def agreement(most_labels: int, quick: bool) -> float:
        draws = []
        for chains in halves:
            kept = spread(len(chains) * labels.shape[1], most_labels // len(curves))
            chain, draw = np.divmod(kept[:, None], labels.shape[1])
            draws.append(torch.from_numpy(labels[chains[chain], draw, curves]))
        # The search is local, so a half uses the other's estimate if that has less expected loss.
        found = [binder_estimate(half, quick=quick) for half in draws]
        estimates = []
        for half in draws:
            losses = [expected_loss(each, half, "binder") for each in found]
            estimates.append(keep_supported_clusters(found[np.argmin(losses)], half))
        return float(adjusted_rand(*estimates))

    # Quick searches of a few draws can disagree by chance, so a doubtful result is checked in full.
    quick_ari = agreement(LABELS_PER_HALF, quick=True)
    is_in_doubt = _HOPELESS_ARI <= quick_ari < MIN_HALVES_ARI
    return agreement(FINAL_LABELS, quick=False) if is_in_doubt else quick_ari

"""Each cluster's mean curve, with pointwise bands."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfclust import random
from torchfclust.data import Data
from torchfclust.interface import Sampler
from torchfclust.memory import require_memory
from torchfclust.posterior.label_arrays import tiles
from torchfclust.posterior.partitions import contingency
from torchfclust.posterior.samples import Samples

# Curves drawn for each cluster: as many as fit in the budget of values, within these limits.
_FEWEST_CURVES, _MOST_CURVES, _MOST_VALUES = 256, 4096, 2**24
# A mean curve's value and a new curve's, in float64.
_DRAWN_BYTES = 16
# Reading a state can take a pass over the data, so large data sets are read in fewer states.
_FEWEST_STATES, _MOST_VALUES_READ = 64, 2**30


@dataclass(frozen=True, eq=False)
class ClusterCurves:
    """Every tensor is (cluster, m), in the data's units, with one more axis for several responses.

    Attributes:
        mean: the posterior mean of each cluster's mean curve.
        lower, upper: the credible band, for the mean curve.
        predictive_lower, predictive_upper: the predictive band, for a new curve of the cluster.
        level: the probability that a band holds its curve at any one point.
    """

    mean: Tensor
    lower: Tensor
    upper: Tensor
    predictive_lower: Tensor
    predictive_upper: Tensor
    level: float


@dataclass(frozen=True, eq=False)
class PredictionBands:
    """Each tensor has the shape of the curves' values, and repeats them where they were observed.

    Attributes:
        mean, lower, upper: the posterior mean of each missing point, and its band.
        level: the probability that the band holds the missing value at any one point.
    """

    mean: Tensor
    lower: Tensor
    upper: Tensor
    level: float


def prediction_bands(
    curves: Data, samples: Samples, sampler: Sampler, level: float, *, is_new: bool
) -> PredictionBands:
    missing = curves.values.isnan()
    if missing.any():
        bands = of_missing_points(curves, samples, sampler, level, is_new=is_new)
        mean, lower, upper = (curves.values.masked_scatter(missing, part) for part in bands)
    else:
        mean, lower, upper = curves.values.expand(3, *missing.shape).clone()
    return PredictionBands(mean, lower, upper, level)


def of_missing_points(
    curves: Data, samples: Samples, sampler: Sampler, level: float, *, is_new: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and the band, each (q,), of the missing points alone, row by row."""
    states = list(samples.some_states(curves_to_draw(curves.n_missing)))
    drawn = sampler.draw_missing(states, curves if is_new else None, random.seeded(0))
    return mean_and_band(drawn.numpy(), level)


def cluster_curves(
    partition: Tensor, samples: Samples, sampler: Sampler, m: int, level: float
) -> ClusterCurves:
    """In each draw, a cluster of the partition (n,) is the slot that holds most of its curves."""
    k, generator = int(partition.max()) + 1, random.seeded(0)
    wanted = curves_to_draw(k * m)
    subject = f"the bands of {k:,} clusters at {m:,} points"
    require_memory(_DRAWN_BYTES * wanted * k * m, subject, "fit fewer points, or free some memory")
    affordable = max(_MOST_VALUES_READ // (len(partition) * m), _FEWEST_STATES)
    states = list(samples.some_states(min(wanted, affordable)))
    chains = len(states[0]["labels"])
    repeats = math.ceil(wanted / (len(states) * chains))
    drawn = np.empty(0)
    for at, state in enumerate(states):
        slots = matching_slots(partition, state["labels"], k).repeat(1, repeats)
        both = sampler.draw_cluster_curves(state, slots, generator)
        if not at:
            drawn = np.empty((2, len(states), chains * repeats, k, *both[0].shape[2:]))
        for place, curves in zip(drawn[:, at], both, strict=True):
            place[:] = curves.reshape(place.shape).numpy()
    means, new_curves = drawn.reshape(2, -1, *drawn.shape[3:])
    return summarize(means, new_curves, level)


def curves_to_draw(values_each: int) -> int:
    return min(max(_MOST_VALUES // values_each, _FEWEST_CURVES), _MOST_CURVES)


def summarize(means: np.ndarray, new_curves: np.ndarray, level: float) -> ClusterCurves:
    """Bands from draws of the mean curves and of new curves, both (draw, cluster, m)."""
    _, predictive_lower, predictive_upper = mean_and_band(new_curves, level)
    mean, lower, upper = mean_and_band(means, level)
    return ClusterCurves(mean, lower, upper, predictive_lower, predictive_upper, level)


def mean_and_band(drawn: np.ndarray, level: float) -> tuple[Tensor, Tensor, Tensor]:
    """The mean of draws along the first axis, and the ends of their central `level` interval."""
    last, columns = len(drawn) - 1, drawn.reshape(len(drawn), -1)
    below, beyond = np.divmod(np.array([1 - level, 1 + level]) / 2 * last, 1)
    ranks = np.stack([below, (below + 1).clip(max=last)]).astype(int)
    ends = np.empty((columns.shape[1], 2), dtype=drawn.dtype)
    # Sorting rows is several times faster than np.quantile, which also copies all the draws.
    for some in tiles(*columns.T.shape):
        rows = columns.T[some].copy()
        rows.sort()
        low, high = rows[:, ranks[0]], rows[:, ranks[1]]
        ends[some] = np.where(np.isnan(rows[:, -1:]), np.nan, low + beyond * (high - low))
    lower, upper = torch.from_numpy(ends.T.reshape(2, *drawn.shape[1:]).copy())
    return torch.from_numpy(drawn.mean(0)), lower, upper


def matching_slots(partition: Tensor, labels: Tensor, k: int) -> Tensor:
    """The slot (chain, k) of the labels (chain, n) that holds most of each cluster's curves."""
    chain, slot, cluster, curves = torch.from_numpy(contingency(partition, labels))
    overlap = torch.zeros(len(labels), int(labels.max()) + 1, k, dtype=torch.long)
    overlap[chain, slot, cluster] = curves
    return overlap.argmax(1)

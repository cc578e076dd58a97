"""The default resolution: the size of the lasting offsets between similar curves.

The model takes a curve's points to be independent. Real curves lie a little above or below similar
ones for long stretches, and each point of a stretch counts as fresh evidence for a cluster of its
own. Blurring y by the size of those offsets takes that evidence away. Where similar curves differ
by white noise alone, nothing is blurred.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchfclust.data import Data, Profiles
from torchfclust.data.observations import Observations
from torchfclust.data.standardize import Units, fill_gaps, some_rows

# With fewer curves, those most alike may well be of different kinds.
_FEWEST_CURVES = 16
_PROBES = 200
_FEWEST_PAIRS = 5
# Offsets count once they are this share of the squared differences between similar curves.
_LEAST_SHARE = 0.1
_OFFSETS_BLURRED = 3.0
# In standard deviations of y, so that kinds of curve stay apart whatever the offsets.
_MOST_BLUR = 0.25


def default_resolution(curves: Data, observations: Observations) -> tuple[float, ...]:
    """A standard deviation for each response, in its own units."""
    n, responses = len(curves), observations.z.shape[1] - observations.predictors
    if observations.predictors > 1 or n < _FEWEST_CURVES:
        return (0.0,) * responses
    parts = observations.z.split(observations.curve.bincount(minlength=n).tolist())
    lines = [part[part[:, 0].argsort()].numpy() for part in parts]
    if isinstance(curves, Profiles):  # the grid that was chosen for the results must not matter
        curves = Profiles(curves.curve, curves.x, curves.y)
    tables = curves.as_table().view(n, responses, -1).unbind(1)
    return tuple(
        _of_response([line[:, [0, column]] for line in lines], table)
        for column, table in enumerate(tables, 1)
    )


def _of_response(lines: list[np.ndarray], table: Tensor) -> float:
    scale = float(Units.of(torch.from_numpy(np.concatenate(lines)[:, 1:])).scale)
    lines, table = [line / [1, scale] for line in lines], fill_gaps(table / scale)
    probes = some_rows(torch.arange(len(table)), _PROBES)
    distance = torch.cdist(table[probes] - table.mean(0), table - table.mean(0))
    # The nearest curve would understate the usual distance within a group, so take a later one.
    peers = distance.argsort(dim=1, stable=True)[:, 1 + math.isqrt(len(table)) // 2]
    pairs = zip(probes.tolist(), peers.tolist(), strict=True)
    found = [each for own, other in pairs if (each := _differences(lines[own], lines[other]))]
    lasting, whole = np.median(found, axis=0) if found else (0.0, 0.0)
    if lasting <= _LEAST_SHARE * whole:
        return 0.0
    offset = math.sqrt(lasting / 2)
    return float(f"{scale * min(_OFFSETS_BLURRED * offset, _MOST_BLUR):.2g}")


def _differences(own: np.ndarray, other: np.ndarray) -> tuple[float, float] | None:
    """The mean product of the differences at points that share no noise, and their mean square."""
    if len(other) < 2:
        return None
    x, y = own[(own[:, 0] >= other[0, 0]) & (own[:, 0] <= other[-1, 0])].T
    differences, bracket = y - np.interp(x, *other.T), np.searchsorted(other[:, 0], x, "right")
    later = np.searchsorted(bracket, bracket + 2)
    if (has_later := later < len(x)).sum() < _FEWEST_PAIRS:
        return None
    return (differences[has_later] * differences[later[has_later]]).mean(), (differences**2).mean()

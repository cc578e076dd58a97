"""Whether richer features show more structure in the curves than in Gaussian surrogates of them.

Features are not linear, so they bend even one Gaussian into something that a mixture would cut up.
The measure of structure is how close each curve's nearest neighbours are, beside the spread of
them all. It estimates the entropy of a score (Kozachenko and Leonenko 1987), and needs no fit.
"""

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.data.standardize import some_rows
from torchfclust.models.empirical.preliminary import PreliminaryFit
from torchfclust.models.subspace.feature_scores import FeatureScores
from torchfclust.models.subspace.projection import for_features

# One class that is skewed or heavy-tailed stays below this lead.
NEEDED_LEAD = 0.1
_MOST_CURVES, _SURROGATES, _NEIGHBOR = 200, 2, 3


def lead(preliminary: PreliminaryFit, count: int, device: torch.device) -> float:
    """The log of how much farther apart the neighbours are in surrogates, in `count` scores."""
    # Copies are no sign of groups, and would put neighbours at no distance.
    _, kind = preliminary.complete.unique(dim=0, return_inverse=True)
    distinct = torch.zeros_like(kind).scatter_reduce(0, kind, torch.arange(len(kind)), "amax")
    rows = some_rows(distinct[: int(kind.max()) + 1].sort().values, _MOST_CURVES)
    if len(rows) <= _NEIGHBOR + 1:
        return 0.0
    missing, generator = preliminary.values[rows].isnan(), random.seeded(0)

    def entropy(complete: Tensor) -> float:
        gappy = complete.masked_fill(missing, torch.nan)
        curves = for_features(gappy, preliminary.amplitude, preliminary.factors)
        fitted, scores = FeatureScores.fit(curves, "joined", count, device)
        weights = fitted.entries["feature_variances"] ** 0.25
        points = scores * weights / weights.norm()
        nearest = torch.cdist(points, points).kthvalue(_NEIGHBOR + 1).values
        return float(nearest.clamp(min=1e-9).log().mean())

    labels = preliminary.groups.labels
    simulated = (preliminary.surrogates(labels, rows, generator) for _ in range(_SURROGATES))
    return sum(map(entropy, simulated)) / _SURROGATES - entropy(preliminary.complete[rows])

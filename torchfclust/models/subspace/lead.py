"""Whether richer features show more structure in the curves than in Gaussian surrogates of them.

Features are not linear, so they bend even one Gaussian into something that a mixture would cut up.
Structure is a lack of entropy, in nats for each score, and there are two estimates of it. Distances
to the nearest neighbours (Kozachenko and Leonenko 1987) see many small clumps of any shape. A
mixture's likelihood sees a few groups that differ in a few scores.
"""

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.data.standardize import some_rows
from torchfclust.interface import estimated_once, estimating_device
from torchfclust.models.empirical.groups import Groups, find_groups
from torchfclust.models.empirical.preliminary import FEWEST_SCORES, PreliminaryFit
from torchfclust.models.subspace.feature_scores import FeatureScores
from torchfclust.models.subspace.projection import DEFAULT_WAVELET, Projection, for_features

# One class that is skewed or heavy-tailed stays below this lead.
NEEDED_LEAD = 0.15
_MOST_CURVES, _SURROGATES, _NEIGHBOR = 200, 2, 3


@estimated_once
def lead(preliminary: PreliminaryFit) -> float:
    """The greater of the two estimates of how much less entropy the curves' scores have.

    The surrogates have the preliminary groups if those are Gaussian, and are one group if not.
    """
    # Copies are no sign of groups, and would put neighbours at no distance.
    _, kind = preliminary.complete.unique(dim=0, return_inverse=True)
    distinct = torch.zeros_like(kind).scatter_reduce(0, kind, torch.arange(len(kind)), "amax")
    rows = some_rows(distinct[: int(kind.max()) + 1].sort().values, _MOST_CURVES)
    if len(rows) <= _NEIGHBOR + 1:
        return 0.0
    missing, generator = preliminary.values[rows].isnan(), random.seeded(0)

    def entropies(complete: Tensor) -> Tensor:
        gappy = complete.masked_fill(missing, torch.nan)
        curves = for_features(gappy, preliminary.amplitude, preliminary.factors)
        fitted, scores = FeatureScores.fit(curves, "joined", preliminary.rank, estimating_device())
        return _entropies(scores, fitted.entries["feature_variances"])

    groups, curves = _plain_groups(preliminary), preliminary.complete[rows]
    labels = groups.labels[rows] * groups.fits
    simulated = [_rotated(curves, labels, generator) for _ in range(_SURROGATES)]
    expected = torch.stack([entropies(each) for each in simulated]).mean(0)
    return float((expected - entropies(curves)).max())


def _plain_groups(preliminary: PreliminaryFit) -> Groups:
    """The groups that the values show by themselves, in their shapes or in their energy."""
    if preliminary.groups.fits and len(preliminary.groups) > 1:
        return preliminary.groups
    rank = min(FEWEST_SCORES, len(preliminary.factors.variances))
    entries = Projection.calibrate(preliminary, rank, DEFAULT_WAVELET, None)
    if not entries["energy_weights"].shape[1]:
        return preliminary.groups
    sample = Projection(entries, DEFAULT_WAVELET).points(preliminary.values)
    by_energy = find_groups(sample, torch.ones(sample.shape[1]))
    return by_energy if by_energy.are_clear else preliminary.groups


def _rotated(curves: Tensor, labels: Tensor, generator: torch.Generator) -> Tensor:
    """Curves (n, m) mixed by a random rotation that keeps each group's mean and covariance.

    Gaussian groups are as likely to have given these as the curves themselves (Langsrud 2005).
    """
    together = (labels[:, None] == labels).double()
    averaging = together / together.sum(1)
    centering = torch.eye(len(labels)) - averaging
    noise = together * random.normal(together.shape, together, generator)
    left, _, right = torch.linalg.svd(averaging + centering @ noise @ centering)
    return left @ right @ curves


def _entropies(scores: Tensor, variances: Tensor) -> Tensor:
    """(2,) of unit-variance scores (n, d), each up to a constant."""
    weights = variances**0.25
    points = scores * weights / weights.norm()
    nearest = torch.cdist(points, points).kthvalue(_NEIGHBOR + 1).values
    groups = find_groups(scores, variances)
    of_mixture = (groups.joined().score - groups.score) / scores.numel()
    # The mixture pays for its parameters, so chance moves it less, and it counts double.
    return torch.tensor([float(nearest.clamp(min=1e-9).log().mean()), 2 * of_mixture])

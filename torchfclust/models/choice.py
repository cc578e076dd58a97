"""The default model.

Curves on their own grids get the nested mixture if each has enough points to show a density, and
splines if not.

On a common grid, the wavelet mixture takes a cluster to be one curve plus white noise. Where that
holds it uses every point, and finds small and subtle groups. Where it fails, it explains smooth
differences with ever more clusters. So: find the groups with clear gaps between them, take out
their means, and ask whether what is left is white.
"""

import math

import torch
from torch import Tensor

from torchfclust.data import Data, Profiles
from torchfclust.data.convert import grid_fault
from torchfclust.models.base import Model
from torchfclust.models.nested import NestedMixture
from torchfclust.models.nested.ranges import narrow_curves
from torchfclust.models.nested.readings import Readings
from torchfclust.models.pilot.survey import Survey
from torchfclust.models.spline import SplineMixture
from torchfclust.models.subspace import SubspaceMixture
from torchfclust.models.wavelet import WaveletMixture

# White noise scores about 1.
_WHITE_BELOW = 1.3
# A few curves that the pilot failed to set apart should not decide.
_TRIMMED_SHARE = 0.03
_FEWEST_POINTS_FOR_A_DENSITY = 20
_MOST_NARROW_SHARE = 0.1
# Curves share a grid if all together have at most this many times the positions of a typical one.
_SHARED_GRID_WITHIN = 2


def choose_model(curves: Data) -> tuple[Model, str]:
    """The model, and the reason in a sentence."""
    if isinstance(curves, Profiles):
        return _for_profiles(curves)
    survey = Survey(curves.values, directions=1)
    color = _color(_residuals(survey.values, survey.groups.labels))
    measured = (
        f"their main direction has {color:.1f} times the variance that white noise would give it, "
        f"and the limit is {_WHITE_BELOW}."
    )
    if color < _WHITE_BELOW:
        return WaveletMixture(), f"Curves of one group differ by white noise alone: {measured}"
    return SubspaceMixture(), f"Curves of one group differ by more than white noise: {measured}"


def _for_profiles(profiles: Profiles) -> tuple[Model, str]:
    readings, n = Readings.of(profiles), len(profiles)
    if profiles.is_multivariate:
        return NestedMixture(), "It is the model that takes several predictors or responses."
    if n - len(profiles.empty_ids) == 1:
        return NestedMixture(), "There is one curve, so it is estimated and nothing is clustered."
    points = int(readings.curve.bincount(minlength=n).median())
    typical = f"A typical curve has {points:,} point{'s' * (points != 1)} of its own"
    if points < _FEWEST_POINTS_FOR_A_DENSITY:
        return SplineMixture(), f"{typical}, and splines serve better where they are so few."
    if len(readings.z[:, 0].unique()) <= _SHARED_GRID_WITHIN * points:
        others = "" if grid_fault(profiles) else " The models for a common grid take them too."
        reason = "The curves share their positions, so x has no density to learn."
        return SplineMixture(), reason + others
    if (narrow := narrow_curves(readings, n).double().mean()) > _MOST_NARROW_SHARE:
        return SplineMixture(), (
            f"{narrow:.0%} of the curves cover only part of the range of x, for which "
            "NestedMixture would set them apart."
        )
    return NestedMixture(), f"{typical}, which is enough to show their density."


def _residuals(values: Tensor, labels: Tensor) -> Tensor:
    """(curve, m) contrasts within the groups, with variance 1 in each group, NaN at the gaps."""
    parts = [values[:0]]
    for group in labels.unique():
        members = values[labels == group]
        seen = ~members.isnan()
        # Helmert's contrasts stay independent, as differences from the mean do not.
        before = seen.cumsum(0) - seen.double()
        centered = (members - members.nanmean(0)).nan_to_num(0.0)
        contrasts = centered - (centered.cumsum(0) - centered) / before
        contrasts = (contrasts * (before / (before + 1)).sqrt()).masked_fill(~seen, torch.nan)[1:]
        if (peak := centered.abs().max()) > 1e-14 * members.nan_to_num(0.0).abs().max():
            parts.append(contrasts / peak / (contrasts / peak).square().nanmean().sqrt())
    return torch.cat(parts)


def _color(residuals: Tensor) -> float:
    """The largest eigenvalue of the covariance, over its limit for white noise."""
    seen = ~residuals.isnan()
    if not seen.any():
        return 0.0
    # Undo what gaps take from each column and row, so that their pattern adds no structure.
    weights = seen.double() / seen.double().mean(0).clamp(min=1e-9)
    weights /= weights.mean(1, keepdim=True).clamp(min=1e-9)
    table = (residuals.nan_to_num(0.0) * weights.sqrt())[seen.any(1)][:, seen.any(0)]
    along_main = torch.linalg.svd(table, full_matrices=False).U[:, 0].abs()
    table = table[along_main.argsort()[: math.ceil((1 - _TRIMMED_SHARE) * len(table))]]
    limit = math.sqrt(table.shape[0]) + math.sqrt(table.shape[1])
    return float(torch.linalg.svdvals(table)[0] / limit) ** 2

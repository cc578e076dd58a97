"""The default model.

Curves on their own grids get the nested mixture if each has enough points to show a density, and
splines if not.

On a common grid, the wavelet mixture takes a cluster to be one curve plus white noise. Where that
holds it uses every point, and finds small and subtle groups. Where it fails, it explains smooth
differences with ever more clusters. So: find the groups with clear gaps between them, take out
their means, and ask whether what is left is white.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfclust.data import Data, Profiles
from torchfclust.data.convert import grid_fault, sparsity_fault
from torchfclust.data.standardize import Units
from torchfclust.data.tiles import has_gap, map_tiles, row_tiles
from torchfclust.interface import Model
from torchfclust.models.empirical.preliminary import preliminary_fit
from torchfclust.models.empirical.spectrum import Spectrum
from torchfclust.models.nested import NestedMixture
from torchfclust.models.nested.points.ranges import narrow_curves, observations_of
from torchfclust.models.spline import SplineMixture
from torchfclust.models.subspace import SubspaceMixture
from torchfclust.models.wavelet import WaveletMixture

# White noise scores about 1.
_WHITE_BELOW = 1.3
# A few curves that the preliminary fit failed to set apart should not decide.
_TRIMMED_SHARE = 0.03
_FEWEST_POINTS_FOR_A_DENSITY = 20
_MOST_NARROW_SHARE = 0.1


def choose_model(curves: Data) -> tuple[Model, str]:
    """The model, and the reason in a sentence."""
    if isinstance(curves, Profiles):
        return _for_profiles(curves)
    preliminary = preliminary_fit(curves.values, directions=1)
    color = _color(_residuals(preliminary.values, preliminary.groups.labels))
    measured = (
        f"their main direction has {color:.1f} times the variance that white noise would give it, "
        f"and the limit is {_WHITE_BELOW}."
    )
    if color < _WHITE_BELOW:
        return WaveletMixture(), f"Curves of one group differ by white noise alone: {measured}"
    return SubspaceMixture(), f"Curves of one group differ by more than white noise: {measured}"


def _for_profiles(profiles: Profiles) -> tuple[Model, str]:
    observations, n = observations_of(profiles), len(profiles)
    if profiles.is_multivariate:
        return NestedMixture(), "It is the model that takes several predictors or responses."
    if n - len(profiles.empty_ids) == 1:
        return NestedMixture(), "There is one curve, so it is estimated and nothing is clustered."
    points = int(observations.curve.bincount(minlength=n).median())
    typical = f"A typical curve has {points:,} point{'s' * (points != 1)} of its own"
    if points < _FEWEST_POINTS_FOR_A_DENSITY:
        return SplineMixture(), f"{typical}, and splines serve better where they are so few."
    if not sparsity_fault(profiles):
        others = "" if grid_fault(profiles) else " The models for a common grid take them too."
        reason = "The curves share their positions, so x has no density to learn."
        return SplineMixture(), reason + others
    if (narrow := narrow_curves(observations, n).double().mean()) > _MOST_NARROW_SHARE:
        return SplineMixture(), (
            f"{narrow:.0%} of the curves cover only part of the range of x, for which "
            "NestedMixture would set them apart."
        )
    return NestedMixture(), f"{typical}, which is enough to show their density."


def _residuals(values: Tensor, labels: Tensor) -> Tensor:
    """(curve, m) contrasts within the groups, with variance 1 in each group, NaN at the gaps."""
    parts = [values[:0]]
    for group in (labels.bincount() > 1).nonzero()[:, 0]:
        tiles = row_tiles(values[labels == group].T)
        contrasts = map_tiles(_contrasts, tiles)
        if _peak(row_tiles(contrasts)) > 1e-14 * _peak(tiles):
            parts.append(contrasts.div_(Units.of(contrasts, centered=False).scale).T)
    return torch.cat(parts)


def _contrasts(by_point: Tensor) -> Tensor:
    """Helmert's (m, curve − 1), which stay independent, as differences from the mean do not."""
    centered = by_point - by_point.nanmean(1, keepdim=True)
    seen = ~centered.isnan() if has_gap(centered).any() else torch.ones_like(centered[:1])
    before, known = seen.cumsum(1)[:, 1:].double() - 1, centered.nan_to_num(0.0)
    earlier = known.cumsum(1)[:, :-1] / before
    return (centered[:, 1:] - earlier) * (before / (before + 1)).sqrt()


def _peak(tiles: Sequence[Tensor]) -> float:
    return max(float(tile.nan_to_num(0.0).abs_().max()) for tile in tiles)


def _color(residuals: Tensor) -> float:
    """The largest eigenvalue of the covariance, over its limit for white noise."""
    table = _evened(residuals) if has_gap(residuals).any() else residuals
    if not table.numel():
        return 0.0
    along_main = Spectrum(table).main_scores().abs()
    table = table[along_main.argsort()[: math.ceil((1 - _TRIMMED_SHARE) * len(table))]]
    limit = math.sqrt(table.shape[0]) + math.sqrt(table.shape[1])
    return float(Spectrum(table).squares[0]) / limit**2


def _evened(residuals: Tensor) -> Tensor:
    """Undo what gaps take from each column and row, so that their pattern adds no structure."""
    seen = ~residuals.isnan()
    weights = seen.double()
    weights /= weights.mean(0).clamp(min=1e-9)
    weights /= weights.mean(1, keepdim=True).clamp(min=1e-9)
    return weights.sqrt_().mul_(residuals.nan_to_num(0.0))[seen.any(1)][:, seen.any(0)]

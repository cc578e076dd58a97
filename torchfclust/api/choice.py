"""The default model.

A long table is taken as the wide one. Curves on their own grids are left to `own_grids.py`.

On a common grid, the wavelet mixture takes a cluster to be one curve plus white noise. Where that
holds it uses every point, and finds small and subtle groups. Where it fails, it explains smooth
differences with ever more clusters. So: take the preliminary groups' means out, and ask
whether what is left is white and normal.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfclust.api.own_grids import choose_for_own_grids, has_own_grids
from torchfclust.data import Curves, Data
from torchfclust.data.convert import tabulated_if_dense, used_columns
from torchfclust.data.standardize import Units
from torchfclust.data.tiles import has_gap, map_tiles, row_tiles
from torchfclust.interface import Model
from torchfclust.models.empirical.preliminary import HEAVIEST_TAILS, preliminary_fit
from torchfclust.models.empirical.spectrum import Spectrum
from torchfclust.models.subspace import SubspaceMixture
from torchfclust.models.subspace.lead import NEEDED_LEAD, lead
from torchfclust.models.wavelet import WaveletMixture
from torchfclust.models.wavelet.dither import dither_width, dithered

# White noise scores about 1.
_WHITE_BELOW = 1.3
# A few curves that the preliminary fit failed to set apart should not decide.
_TRIMMED_SHARE = 0.03


def choose_model(curves: Data) -> tuple[Model, str]:
    """The model, and the reason in a sentence."""
    curves = tabulated_if_dense(curves)
    if has_own_grids(curves):
        return choose_for_own_grids(curves)
    assert isinstance(curves, Curves)
    preliminary = preliminary_fit(_without_empty_columns(curves))
    # The wavelet mixture evens out the ties and the rare steps of discrete values by itself.
    if width := dither_width(preliminary.values):
        preliminary = preliminary_fit(dithered(preliminary.values, width))
    # Slices of one cloud would take its main directions out of the residuals.
    groups = preliminary.groups
    residuals = _residuals(preliminary.values, groups.labels * groups.are_clear)
    color = _color(residuals)
    measured = (
        f"their main direction has {color:.1f} times the variance that white noise would give it, "
        f"and the limit is {_WHITE_BELOW}."
    )
    if color >= _WHITE_BELOW:
        return SubspaceMixture(), f"Curves of one group differ by more than white noise: {measured}"
    if not width:
        white = "Curves of one group differ by white noise"
        kurtosis = float(residuals.square().square_().nanmean()) if residuals.numel() else 0.0
        if kurtosis > HEAVIEST_TAILS:
            return SubspaceMixture(), (
                f"{white}, but its tails are heavier than a normal's: its kurtosis is "
                f"{kurtosis:.1f}, and the limit is {HEAVIEST_TAILS}."
            )
        if lead(preliminary) > NEEDED_LEAD:
            return SubspaceMixture(), f"{white} at first sight, but there are patterns in it."
    return WaveletMixture(), f"Curves of one group differ by white noise alone: {measured}"


def _without_empty_columns(curves: Curves) -> Tensor:
    """The values, as the long form of the same table has them."""
    is_used = used_columns(curves)
    return curves.values if is_used.all() else curves.values[:, is_used]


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

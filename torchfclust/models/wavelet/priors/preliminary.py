"""Empirical-Bayes estimates for the wavelet mixture's default priors: units, energy and noise."""

import torch
from torch import Tensor

from torchfclust.bases import Basis
from torchfclust.bases.choice import Wavelet, build
from torchfclust.data import Curves, standardize
from torchfclust.data.standardize import Units, fill_gaps
from torchfclust.data.tiles import row_tiles
from torchfclust.kernels import Levels
from torchfclust.models.mixture.footprint import require_memory_to_estimate
from torchfclust.models.wavelet.dither import dither_width, dithered
from torchfclust.models.wavelet.priors.closest import closest_pairs

_MOST_CURVES = 4096
# Nearest neighbours this many times further apart than most pairs hold an outlier, not noise.
_OUTLYING_PAIR = 10
_CENTERING_ROUNDS = 4


class PreliminaryFit:
    """Estimates in standardised units: the extremes from all the curves, the rest from a sample.

    `centered` takes off the mean curve, and `shifted` says that each curve has its own offset.
    If `breaks_ties`, the estimates are those of the dithered curves.

    Attributes:
        dither: its width in the data's units, or zero.
        squares: (curve, m) the squared coefficients, over the noise variance.
        mean_levels: (curve, part) each curve's mean value.
        noise: its typical variance, (1,) or by coefficient (m,).
        least_noise: the least variance that the sample shows.
        closest: (pair,) the variances that the closest pairs of curves show, least first.
        largest_norm: the largest squared norm of a curve.
    """

    def __init__(
        self,
        curves: Curves,
        wavelet: Wavelet,
        centered: bool,
        shifted: bool,
        by_coefficient: bool,
        breaks_ties: bool,
    ) -> None:
        require_memory_to_estimate(min(len(curves), _MOST_CURVES), len(curves.grid))
        basis = build(wavelet, curves)
        sample = standardize.some_rows(curves.values, _MOST_CURVES)
        self.dither = dither_width(sample) if breaks_ties else 0.0
        values = dithered(curves.values, self.dither)
        self.units, self.levels = Units.of(values, centered=centered), Levels(basis.levels)
        sample = self.units.standardize(standardize.some_rows(values, _MOST_CURVES))
        sample = sample[~sample.isnan().all(1)]
        if centered and shifted:
            # A column's mean carries the offsets of the curves that happen to be observed there.
            for _ in range(_CENTERING_ROUNDS):
                error = without_mean_levels(sample, basis.parts).nanmean(0).nan_to_num(0.0)
                self.units = Units(self.units.restore(error), self.units.scale)
                sample = sample - error
        shapes = without_mean_levels(sample, basis.parts) if shifted else sample
        self.mean_levels = mean_levels_of(sample, basis.parts)
        self.noise, self.least_noise = self._noise_levels(shapes, basis, by_coefficient)
        self.squares = basis.analyze(fill_gaps(sample)).square() / self.noise

        def shapes_of(rows: Tensor) -> Tensor:
            rows = self.units.standardize(rows)
            return without_mean_levels(rows, basis.parts) if shifted else rows

        self.closest = closest_pairs(values, shapes_of)
        tiles = map(self.units.standardize, row_tiles(values))
        self.largest_norm = torch.stack([tile.square_().nansum(1).max() for tile in tiles]).max()

    def _noise_levels(
        self, sample: Tensor, basis: Basis, by_coefficient: bool
    ) -> tuple[Tensor, float]:
        """From the differences of nearest neighbours, which tend to share a cluster."""
        differences, levels = standardize.neighbor_differences(sample), self.levels
        if not len(differences):
            return torch.ones(1, dtype=torch.float64), 1.0
        by_pair = differences.square().nanmean(1)
        typical, least = by_pair.median()[None], float(by_pair.min())
        if by_coefficient:
            ordinary = differences[by_pair <= _OUTLYING_PAIR * by_pair.quantile(0.9)]
            own = basis.analyze(fill_gaps(ordinary)).square().mean(0)
            own = own.where(own > 1e-20 * typical, typical)  # zero if offsets were taken out
            pooled = levels.spread(levels.total(own) / levels.sizes)
            typical = ((own + pooled) / 2).clamp(min=1e-6 * float(typical))
            least = min(least, float(typical.min()))
        return typical, least


def mean_levels_of(values: Tensor, parts: Tensor) -> Tensor:
    """(..., n, part) the mean of the observed points, or zero if there are none."""
    return values.nan_to_num(0.0) @ parts / ((~values.isnan()).to(parts) @ parts).clamp(min=1)


def without_mean_levels(values: Tensor, parts: Tensor) -> Tensor:
    return values - mean_levels_of(values, parts) @ parts.mT

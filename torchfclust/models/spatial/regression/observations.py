"""The curves and covariates in standardised units, and the fits of coefficient functions to them.

`effects` are wavelet coefficients (chain, slot, 1 + p, m), with the intercept first. Residuals are
wavelet coefficients too.
"""

import copy
from typing import Self

import torch
from torch import Generator, Tensor

from torchfclust.data import Curves
from torchfclust.data.standardize import Units, fill_gaps
from torchfclust.interface import Calibration
from torchfclust.kernels.allocation.features import tile_elements
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.linalg import draw_gaussian

_TILE_ELEMENTS = 2**19


def design_of(curves: Curves, calibration: Calibration) -> Tensor:
    """(n, 1 + p, m) ones, then the standardised covariates with their gaps bridged."""
    n, m = curves.values.shape
    ones = torch.ones(n, 1, m, dtype=torch.float64)
    if curves.covariates is None:
        return ones
    centered = curves.covariates - calibration["covariate_center"]
    standardized = centered / calibration["covariate_scale"][:, None]
    return torch.cat([ones, fill_gaps(standardized.flatten(0, 1)).view_as(standardized)], 1)


class Observations:
    """The data on the device.

    Attributes:
        wavelets: (m, m) a wavelet in each row.
        values: (1 or chain, n, m) with zero at the gaps.
        seen: (n, m) one where a point is observed, and else zero.
        design: (n, 1 + p, m).
    """

    def __init__(
        self, curves: Curves, wavelets: Tensor, calibration: Calibration, device: torch.device
    ) -> None:
        self.units = Units(calibration["center"], calibration["scale"])
        values, missing = self.units.standardize(curves.values), curves.values.isnan()
        self.n, self.m = values.shape
        self.wavelets, self.values = wavelets.to(device), values.nan_to_num(0.0)[None].to(device)
        self.seen = (~missing).double().to(device)
        self.design = design_of(curves, calibration).to(device)
        self._by_point = (self.design * self.seen[:, None]).permute(2, 1, 0).float().contiguous()
        self.n_missing = curves.n_missing
        self._gap_sites, self._gap_points = missing.nonzero().T.to(device)
        self._gap_tiles = [[part.to(device) for part in tile] for tile in _gap_tiles(missing)]

    def observe(self, values: Tensor) -> Self:
        other = copy.copy(self)
        other.values = self.units.standardize(values) * self.seen
        return other

    def analyze(self, curves: Tensor) -> Tensor:
        return curves @ self.wavelets.T

    def synthesize(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self.wavelets

    def at_gaps(self, curves: Tensor) -> Tensor:
        """(chain, n, m) to (chain, q)."""
        return curves[:, self._gap_sites, self._gap_points]

    def complete(self, gaps: Tensor) -> Tensor:
        """(chain, n, m) the curves with these values (chain, q) in their gaps."""
        values = self.values.expand(len(gaps), -1, -1).clone()
        values[:, self._gap_sites, self._gap_points] = gaps
        return values

    def fit(self, effects: Tensor, labels: Tensor) -> Tensor:
        """(chain, n, m) as curves: each site's fit by its own region."""
        functions = self.synthesize(effects)
        fit = pick(functions[:, :, 0], labels)
        for term in range(1, effects.shape[2]):
            fit.addcmul_(pick(functions[:, :, term], labels), self.design[:, term])
        return fit

    def fit_at_gaps(self, effects: Tensor, labels: Tensor) -> Tensor:
        """(chain, q)"""
        by_point = self.synthesize(effects).mT.flatten(1, 2)
        functions = pick(by_point, labels[:, self._gap_sites] * self.m + self._gap_points)
        return (functions * self.design[self._gap_sites, :, self._gap_points]).sum(-1)

    def misfits(self, effects: Tensor, variance: Tensor) -> Tensor:
        """(chain, slot, n) each site's squared residuals in each region, over `variance` (m,).

        They only guide proposals, so float32 will do, and gaps count as no residual.
        """
        (chains, slots, _, m), whiten = effects.shape, (self.wavelets.T * variance.rsqrt()).float()
        functions = self.synthesize(effects).flatten(0, 1).permute(2, 0, 1).float().contiguous()
        values = self.values.permute(2, 0, 1)[:, :, None].float().contiguous()
        tiles, width = [], max(1, tile_elements(effects.device) // (chains * slots * m))
        for design, own in zip(self._by_point.split(width, 2), values.split(width, 3), strict=True):
            errors = (functions @ design).view(m, chains, slots, -1).sub_(own)
            tiles.append((whiten.T @ errors.flatten(1)).square_().sum(0).view(chains, slots, -1))
        return torch.cat(tiles, 2).double()

    def draw_gap_shifts(self, noise: Tensor, variance: Tensor, generator: Generator) -> Tensor:
        """(chain, q) from the gaps' values to new ones, given the noise and its variance."""
        shifts, places = [], []
        for sites, points, is_gap, kept, place in self._gap_tiles:
            columns = self.wavelets.T[points] * is_gap[..., None]
            weighted = columns / variance[:, sites, None]
            precision = weighted @ columns.mT + torch.diag_embed(1 - is_gap)
            pull = (weighted @ noise[:, sites, :, None])[..., 0]
            shift = draw_gaussian(precision, -pull, generator)
            shifts.append(shift.flatten(1)[:, kept])
            places.append(place)
        return torch.cat(shifts, 1)[:, torch.cat(places).argsort()]


def _gap_tiles(missing: Tensor) -> list[tuple[Tensor, ...]]:
    """Sites with about as many gaps as each other, so that few of their rows are padding.

    Each tile has the sites, their gaps' points (site, width), which of those are real, where the
    real ones are in that table, and where they are among all the gaps.
    """
    counts, m = missing.sum(1), missing.shape[1]
    tiles: list[tuple[Tensor, ...]] = []
    first = counts.cumsum(0) - counts
    band = counts.double().log2().div(2).ceil()
    for value in band[counts > 0].unique():
        width = int(counts[band == value].max())
        within = torch.arange(width)
        for sites in (band == value).nonzero()[:, 0].split(max(1, _TILE_ELEMENTS // (width * m))):
            points = missing[sites].byte().argsort(dim=1, descending=True, stable=True)[:, :width]
            is_gap = within < counts[sites, None]
            kept, place = is_gap.flatten().nonzero()[:, 0], (first[sites, None] + within)[is_gap]
            tiles.append((sites, points, is_gap.double(), kept, place))
    return tiles

"""The curves as each chain sees them: wavelet coefficients, with its own draw of the gaps."""

import copy
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.bases import Basis
from torchfclust.data.standardize import Units, fill_gaps
from torchfclust.interface import Calibration, State
from torchfclust.kernels.allocation.features import tile_elements

_PROBES = 64
_HELD_ABOVE = 2 / 3


class Transformed(NamedTuple):
    """Scaling coefficients (..., part, curve) and detail coefficients (..., t, curve)."""

    heights: Tensor
    details: Tensor


class Coefficients:
    """In float64 and standardised units. The g curves with gaps have q missing points in all.

    Attributes:
        levels, spans: of the detail coefficients, on the CPU.
        gappy: (g,) the rows of those curves.
        missing: (g, m) where their gaps are, on the CPU.
    """

    def __init__(
        self, values: Tensor, basis: Basis, calibration: Calibration, device: torch.device
    ) -> None:
        self.n, self.m, self.device = *values.shape, device
        self._basis = basis
        self.units = Units(calibration["center"].to(device), calibration["scale"].to(device))
        self.height_variance = float(calibration["height_variance"])
        is_detail = basis.levels > 0
        self.levels, self.spans = basis.levels[is_detail] - 1, basis.spans[is_detail]
        self._sizes = [int((~is_detail).sum()), len(self.levels)]
        self._order = is_detail.byte().argsort(stable=True)
        self._first_points = fill_gaps((values - calibration["center"]) / calibration["scale"])

        rows = values.isnan().any(1).nonzero()[:, 0]
        self.missing = values[rows].isnan()
        self.gappy, self._observed = rows.to(device), (~self.missing).to(device)
        self._cells = self.missing.flatten().nonzero()[:, 0].to(device)
        self._forward, self._backward = self._order.to(device), self._order.argsort().to(device)
        self._points = self._first_points.to(device)[None]

    def rough_details(self) -> Tensor:
        """(t, n) on the CPU, with the gaps bridged."""
        return self._basis.analyze(self._first_points)[
            :, self._order[self._sizes[0] :]
        ].T.contiguous()

    @property
    def bridges(self) -> Tensor:
        """(1 or chain, q) a first guess at the missing points."""
        return self.gappy_points.flatten(1)[:, self._cells]

    def complete(self, state: State) -> Transformed:
        """(1 or chain, ·, n)"""
        if not len(self.gappy):
            return self.bridged
        chains = len(state["imputed"])
        whole = Transformed(*(part.expand(chains, -1, -1).clone() for part in self.bridged))
        points = self.gappy_points.expand(chains, -1, -1)
        for tile in self.chain_tiles(chains):
            filled = points[tile].flatten(1).index_copy(1, self._cells, state["imputed"][tile])
            for part, own in zip(whole, self.analyze(filled.view_as(points[tile])), strict=True):
                part[tile].index_copy_(2, self.gappy, own)
        return whole

    def chain_tiles(self, chains: int) -> list[slice]:
        """So many chains at a time that temporaries for the curves with gaps stay small."""
        height = max(1, tile_elements(self.device) // (len(self.gappy) * self.m))
        return [slice(start, start + height) for start in range(0, chains, height)]

    def analyze(self, curves: Tensor) -> Transformed:
        parts = (
            self._basis.analyze(curves).mT.index_select(-2, self._forward).split(self._sizes, -2)
        )
        return Transformed(*(part.contiguous() for part in parts))

    def synthesize(self, coefficients: Transformed) -> Tensor:
        """(..., curve, m)"""
        return self._basis.synthesize(
            torch.cat(coefficients, -2).mT.index_select(-1, self._backward)
        )

    def misfit(self, residuals: Tensor) -> Tensor:
        """(chain, g) the sum of the squared residuals (chain, g, m) at the observed points."""
        return (residuals * self._observed).square().sum(-1)

    def draw_missing(self, signal: Tensor, variance: Tensor, generator: Generator) -> Tensor:
        """(chain, q) given the signal (chain, g, m) and the noise variance (chain, 1)."""
        mean = signal.flatten(1)[:, self._cells]
        return mean + variance.sqrt() * random.normal(mean.shape, mean, generator)

    @cached_property
    def freedom(self) -> Transformed:
        """(·, g) how far, in units of the noise, a curve's coefficients can all move at once before
        its observed points object; 0 for those that lie mostly on observed points."""
        like = self._first_points
        generator, seen = random.seeded(0), torch.zeros(self.missing.shape).to(like)
        # Noise at the observed points measures the share of each wavelet that lies on them.
        for _ in range(_PROBES):
            probe = random.normal(seen.shape, like, generator) * ~self.missing
            seen += self._basis.analyze(probe).square() / _PROBES
        is_loose = seen < _HELD_ABOVE
        reach = is_loose * (seen * is_loose.sum(1, keepdim=True)).clamp(min=1e-30).rsqrt()
        return Transformed(*reach[:, self._order].T.to(self.device).split(self._sizes))

    def observe(self, values: Tensor) -> Self:
        """With other curves (chain, n, m) in the data's units, but the same gaps."""
        other = copy.copy(self)
        other._points = self.units.standardize(values)
        other.bridged = other.analyze(other._points)
        other.gappy_points = other._points[:, self.gappy]
        other.freedom = self.freedom
        return other

    @cached_property
    def bridged(self) -> Transformed:
        """(1 or chain, ·, n) with the gaps bridged."""
        return self.analyze(self._points)

    @cached_property
    def gappy_points(self) -> Tensor:
        """(1 or chain, g, m) with the gaps bridged."""
        return self._points[:, self.gappy]

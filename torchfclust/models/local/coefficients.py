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
# A coefficient with more of its wavelet's energy on observed points needs no move of its own.
_WELL_OBSERVED = 2 / 3


class Transformed(NamedTuple):
    """Scaling coefficients (..., part, curve) and detail coefficients (..., t, curve)."""

    scaling: Tensor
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
        (self.n, self.m), self.device, self._basis = values.shape, device, basis
        self.units = Units(calibration["center"].to(device), calibration["scale"].to(device))
        self.scaling_variance = float(calibration["height_variance"])
        is_detail = basis.levels > 0
        self.levels, self.spans = basis.levels[is_detail] - 1, basis.spans[is_detail]
        self._sizes = [int((~is_detail).sum()), len(self.levels)]
        self._order = is_detail.byte().argsort(stable=True)
        self._filled = fill_gaps((values - calibration["center"]) / calibration["scale"])

        rows = values.isnan().any(1).nonzero()[:, 0]
        self.missing = values[rows].isnan()
        self.gappy, self._observed = rows.to(device), (~self.missing).to(device)
        self._cells = self.missing.flatten().nonzero()[:, 0].to(device)
        self._forward, self._backward = self._order.to(device), self._order.argsort().to(device)
        self._points = self._filled.to(device)[None]

    def interpolated_details(self) -> Tensor:
        """(t, n) on the CPU, with the gaps interpolated."""
        details = self._order[self._sizes[0] :]
        return self._basis.analyze(self._filled)[:, details].T.contiguous()

    @property
    def stand_ins(self) -> Tensor:
        """(1 or chain, q) the interpolated values of the missing points."""
        return self.gappy_points.flatten(1)[:, self._cells]

    def complete(self, state: State) -> Transformed:
        """The coefficients (1 or chain, ·, n) of the curves, with each chain's missing points."""
        if not len(self.gappy):
            return self.interpolated
        chains = len(state["imputed"])
        whole = Transformed(*(part.expand(chains, -1, -1).clone() for part in self.interpolated))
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
        ordered = self._basis.analyze(curves).mT.index_select(-2, self._forward)
        return Transformed(*(part.contiguous() for part in ordered.split(self._sizes, -2)))

    def synthesize(self, coefficients: Transformed) -> Tensor:
        """(..., curve, m)"""
        ordered = torch.cat(coefficients, -2).mT
        return self._basis.synthesize(ordered.index_select(-1, self._backward))

    def misfit(self, residuals: Tensor) -> Tensor:
        """(chain, g) the sum of the squared residuals (chain, g, m) at the observed points."""
        return (residuals * self._observed).square().sum(-1)

    def draw_missing(self, signal: Tensor, variance: Tensor, generator: Generator) -> Tensor:
        """(chain, q) given the signal (chain, g, m) and the noise variance (chain, 1)."""
        mean = signal.flatten(1)[:, self._cells]
        return mean + variance.sqrt() * random.normal(mean.shape, mean, generator)

    @cached_property
    def step_sizes(self) -> Transformed:
        """(·, g) for `draw_gaps`, in units of the noise. Together, a curve's steps change its
        observed points by about the noise. A well observed coefficient gets 0, and stays put."""
        like = self._filled
        generator, seen = random.seeded(0), torch.zeros(self.missing.shape).to(like)
        # A Monte Carlo estimate of the share of each wavelet's energy on the observed points.
        for _ in range(_PROBES):
            probe = random.normal(seen.shape, like, generator) * ~self.missing
            seen += self._basis.analyze(probe).square() / _PROBES
        is_loose = seen < _WELL_OBSERVED
        reach = is_loose * (seen * is_loose.sum(1, keepdim=True)).clamp(min=1e-30).rsqrt()
        return Transformed(*reach[:, self._order].T.to(self.device).split(self._sizes))

    def observe(self, values: Tensor) -> Self:
        """With other curves (chain, n, m) in the data's units, but the same gaps."""
        other = copy.copy(self)
        other._points = self.units.standardize(values)
        other.interpolated = other.analyze(other._points)
        other.gappy_points = other._points[:, self.gappy]
        other.step_sizes = self.step_sizes
        return other

    @cached_property
    def interpolated(self) -> Transformed:
        """(1 or chain, ·, n) with the gaps interpolated."""
        return self.analyze(self._points)

    @cached_property
    def gappy_points(self) -> Tensor:
        """(1 or chain, g, m) with the gaps interpolated."""
        return self._points[:, self.gappy]

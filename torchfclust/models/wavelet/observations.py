"""The data as the wavelet sampler sees them: coefficients, and curves with gaps to fill."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchfclust.bases import Basis
from torchfclust.data.tiles import map_tiles, tile_height
from torchfclust.kernels import CoefficientNoise, Features, allocate
from torchfclust.kernels.allocation.features import scores
from torchfclust.kernels.allocation.labels import allocate_by_proposal
from torchfclust.kernels.families.nig import SpikeSlabFamily
from torchfclust.models.wavelet.gaps import ColoredGaps, WhiteGaps

# The points that anchors are chosen by only guide proposals, so past this size they are bfloat16.
_MOST_PRECISE_POINTS = 2**26


class Observations:
    """Complete and incomplete curves, kept apart so that the complete ones pay nothing for gaps.

    Args:
        values: (n, m) or (chain, n, m), on the CPU.
        missing: (n, m).
        prepare: takes some rows of `values` to standardised units, with a stand-in for each gap.
    """

    def __init__(
        self,
        values: Tensor,
        missing: Tensor,
        prepare: Callable[[Tensor], Tensor],
        basis: Basis,
        family: type[SpikeSlabFamily],
        like: Tensor,
    ) -> None:
        self._basis, self._family = basis, family
        has_gap = torch.from_numpy(missing.numpy().any(1))
        complete, incomplete = (~has_gap).nonzero()[:, 0], has_gap.nonzero()[:, 0]
        self._complete, self._incomplete = complete.to(like.device), incomplete.to(like.device)
        self.has_gaps = bool(len(incomplete))

        def gather(rows: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
            def of_tile(tile: Tensor) -> Tensor:
                return convert(prepare(values.index_select(-2, tile))).to(like)

            return map_tiles(of_tile, rows.split(tile_height(values.shape[-1])), dim=-2)

        self._complete_features = gather(complete, self._to_features)
        if not self.has_gaps:
            return
        self._order = torch.cat([self._complete, self._incomplete])
        self._filled = gather(incomplete, lambda curves: curves)
        self._cells = missing[incomplete].flatten().nonzero()[:, 0].to(like.device)
        self._gaps: WhiteGaps | ColoredGaps
        if family is CoefficientNoise:
            self._gaps = ColoredGaps(missing[incomplete], basis.analyze, like.device)
            self._gap_features = self._to_features(self._filled.double())
            self._observed_share = (~missing[incomplete]).double().mean(1).to(like.device)
        else:
            self._gaps = WhiteGaps(missing[incomplete], like.device)
            self._gap_features = self._gaps.features(self._filled)

    def points(self) -> Tensor:
        """(n, m) the coefficients, with stand-ins for the gaps. Without gaps, it is no copy."""
        points = self._complete_features[:, : self._basis.length]
        if not self.has_gaps:
            return points
        shape = len(self._order), self._basis.length
        dtype = torch.bfloat16 if math.prod(shape) > _MOST_PRECISE_POINTS else points.dtype
        joined, height = points.new_empty(shape, dtype=dtype), tile_height(shape[1])
        for rows, tile in zip(self._complete.split(height), points.split(height), strict=True):
            joined[rows] = tile.to(dtype)
        return joined.index_copy_(0, self._incomplete, self._basis.analyze(self._filled).to(dtype))

    def stand_ins(self, chains: int) -> Tensor:
        """A first value (chain, q) for each missing point."""
        if not self.has_gaps:
            return self._complete_features.new_zeros(chains, 0)
        return self._filled.flatten(-2)[..., self._cells].expand(chains, -1)

    def features(self, imputed: Tensor) -> Features:
        """Of all the curves, completed by `imputed` (chain, q)."""
        if not self.has_gaps:
            return Features(self._complete_features)
        filled = self._filled.expand(len(imputed), -1, -1)
        completed = filled.flatten(1).index_copy(1, self._cells, imputed).view(filled.shape)
        return Features(self._complete_features, self._to_features(completed), order=self._order)

    def allocate(
        self,
        labels: Tensor,
        log_weights: Tensor,
        means: Tensor,
        variance: Tensor,
        generator: Generator,
    ) -> tuple[Tensor, Tensor]:
        """Labels (chain, n) from the observed points, then the missing points (chain, q)."""
        natural = self._family.natural(means, variance)
        complete = Features(self._complete_features)
        if not self.has_gaps:
            labels = allocate(complete, labels, log_weights, natural, generator)
            return labels, self.stand_ins(len(labels))

        labels, own = labels.clone(), labels[:, self._incomplete]
        if complete.n:
            current = labels[:, self._complete]
            labels[:, self._complete] = allocate(complete, current, log_weights, natural, generator)
        if isinstance(self._gaps, WhiteGaps):
            curves = self._basis.synthesize(means)
            natural = self._gaps.natural(curves, variance)
            own = allocate(Features(self._gap_features), own, log_weights, natural, generator)
            imputed = self._gaps.draw(own, curves, variance, generator)
        else:
            gaps, coefficients = self._gaps, self._gap_features[..., : self._basis.length]

            def log_likelihood(candidate: Tensor) -> Tensor:
                squares, volume = gaps.observed_fit(coefficients, candidate, means, variance)
                return -(squares + volume) / 2

            guesses = scores(natural.double(), self._gap_features) * self._observed_share
            own = allocate_by_proposal(own, log_weights, guesses, log_likelihood, generator)
            shifts = gaps.draw_shifts(coefficients, own, means, variance, generator)
            imputed = self.stand_ins(len(own)) + shifts.to(means)
        labels[:, self._incomplete] = own
        return labels, imputed

    def _to_features(self, curves: Tensor) -> Tensor:
        return self._family.features(self._basis.analyze(curves))

"""The data as the offset sampler sees them: every curve in every chain, and a mask for the gaps."""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.bases import Basis
from torchfclust.kernels.allocation.labels import allocate_by_likelihood


class MaskedCurves:
    """Curves (n, m) or (chain, n, m), with a stand-in for each gap.

    Where `missing` is (n, m), imputed points are (chain, q). Where each chain has gaps of its own
    it is (chain, n, m), and they come as whole curves of that shape.
    """

    def __init__(self, filled: Tensor, missing: Tensor, basis: Basis) -> None:
        self._filled, self._basis, self._parts = filled, basis, basis.parts.to(filled)
        self.has_gaps = bool(missing.any())
        self._observed = (~missing).to(filled)
        self._observed_by_part = self._observed @ self._parts
        self._n_observed = self._observed.sum(-1)[..., None, :]
        self._is_shared = missing.ndim == 2
        self._cells = missing.nonzero().to(filled.device).unbind(1)
        self._parts_of_cells = self._parts[(*self._cells[:-2], self._cells[-1])]

    def stand_ins(self, chains: int) -> Tensor:
        filled = self._filled.expand(chains, -1, -1)
        return filled[self._cells_for(chains)] if self._is_shared else filled

    def completed(self, imputed: Tensor) -> Tensor:
        """(chain, n, m)"""
        if not self._is_shared:
            return imputed
        filled = self._filled.expand(len(imputed), -1, -1)
        return filled.index_put(self._cells_for(len(imputed)), imputed)

    def allocate(
        self,
        labels: Tensor,
        log_weights: Tensor,
        atoms: tuple[Tensor, Tensor],
        shift: Tensor,
        offset_scale: Tensor,
        generator: Generator,
    ) -> tuple[Tensor, Tensor]:
        """Labels from the observed points, under white noise, then the missing points.

        Args:
            atoms: the slots' mean coefficients (chain, slot, m) and variance (chain, slot or 1, 1).
            shift: (chain, n, part) the known constant in each part of each curve.
            offset_scale: (chain, 1, part) the variance, over the noise's, of a further constant
                that is integrated out.
        """
        curves, observed, parts = self._basis.synthesize(atoms[0]), self._observed, self._parts
        variance = atoms[1].to(curves).expand(*curves.shape[:2], 1)
        shift, offset_scale = shift.to(curves), offset_scale.to(curves)
        seen = (self._filled - shift @ parts.mT).mul_(observed)

        by_part = (curves[:, :, None] * parts.mT[..., None, :, :]).flatten(1, 2)
        fitted = (by_part @ observed.mT).unflatten(1, (curves.shape[1], -1))
        excess = (seen @ parts).mT[:, None] - fitted  # (chain, slot, part, n)
        gain = (offset_scale / (1 + offset_scale * self._observed_by_part)).mT
        squares = (curves.square() @ observed.mT).baddbmm_(curves, seen.mT, alpha=-2)
        squares += seen.square().sum(-1)[:, None] - (gain[:, None] * excess.square()).sum(2)
        volume = self._n_observed * variance.log()
        log_likelihood = -(squares / variance + volume) / 2
        labels = allocate_by_likelihood(labels, log_weights, log_likelihood, generator)

        spread = variance[..., 0].sqrt().gather(1, labels)
        excess = excess.take_along_dim(labels[:, None, None], 1)[:, 0]
        deviation = gain.sqrt() * random.normal(excess.shape, excess, generator) * spread[:, None]
        constant = shift + (gain * excess + deviation).mT
        chain, row, column = cells = self._cells_for(len(labels))
        drawn = curves[chain, labels[chain, row], column]
        drawn += (constant[chain, row] * self._parts_of_cells).sum(-1)
        drawn += spread[chain, row] * random.normal(drawn.shape, drawn, generator)
        return labels, drawn if self._is_shared else self._filled.index_put(cells, drawn)

    def _cells_for(self, chains: int) -> tuple[Tensor, ...]:
        """The chain, row and column of the missing points."""
        if not self._is_shared:
            return self._cells
        return torch.arange(chains, device=self._filled.device)[:, None], *self._cells

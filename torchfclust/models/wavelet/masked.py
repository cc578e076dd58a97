"""The data as the offset sampler sees them: every curve in every chain, and a mask for the gaps."""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.bases import Basis
from torchfclust.kernels.allocation import allocate_by_likelihood
from torchfclust.kernels.slots import pick


class MaskedCurves:
    """Curves (n, m) or (chain, n, m), with a stand-in for each gap.

    Where `missing` is (n, m), imputed points are (chain, q). Where each chain has gaps of its own
    it is (chain, n, m), and they come as whole curves of that shape.
    """

    def __init__(self, filled: Tensor, missing: Tensor, basis: Basis) -> None:
        self._filled, self._basis, self._parts = filled, basis, basis.parts.to(filled)
        self.has_gaps = bool(missing.any())
        self._missing, self._observed = missing.to(filled.device), (~missing).to(filled)
        self._observed_by_part = self._observed @ self._parts
        self._n_observed = self._observed.sum(-1)[..., None, :]
        is_shared = missing.ndim == 2
        self._cells = missing.flatten().nonzero()[:, 0].to(filled.device) if is_shared else None

    def stand_ins(self, chains: int) -> Tensor:
        return self._as_imputed(self._filled.expand(chains, -1, -1))

    def completed(self, imputed: Tensor) -> Tensor:
        """(chain, n, m)"""
        if self._cells is None:
            return imputed
        filled = self._filled.expand(len(imputed), -1, -1)
        return filled.flatten(1).index_copy(1, self._cells, imputed).view(filled.shape)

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

        spread = pick(variance.sqrt(), labels)
        excess = excess.take_along_dim(labels[:, None, None], 1)[:, 0]
        surprise = gain.sqrt() * random.normal(excess.shape, excess, generator) * spread.mT
        constant = shift + (gain * excess + surprise).mT
        drawn = random.normal(seen.shape, seen, generator).mul_(spread)
        drawn.add_(pick(curves, labels)).add_(constant @ parts.mT)
        return labels, self._as_imputed(torch.where(self._missing, drawn, self._filled))

    def _as_imputed(self, completed: Tensor) -> Tensor:
        return completed if self._cells is None else completed.flatten(1)[:, self._cells]

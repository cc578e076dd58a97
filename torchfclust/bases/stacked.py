"""A basis for each part of curves joined end to end, so that no wavelet crosses a join."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfclust.bases.base import Basis


class StackedBasis(Basis):
    """The parts' coefficients, one part after another. Levels are numbered alike in all parts."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        self._bases, self._lengths = bases, [basis.length for basis in bases]
        self.length = sum(self._lengths)
        self.levels = torch.cat([basis.levels for basis in bases])
        starts = [sum(self._lengths[:at]) for at in range(len(bases))]
        self.spans = torch.cat([basis.spans + at for basis, at in zip(bases, starts, strict=True)])

    def analyze(self, curves: Tensor) -> Tensor:
        pairs = zip(self._bases, curves.split(self._lengths, -1), strict=True)
        return torch.cat([basis.analyze(part) for basis, part in pairs], -1)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        pairs = zip(self._bases, coefficients.split(self._lengths, -1), strict=True)
        return torch.cat([basis.synthesize(part) for basis, part in pairs], -1)

    @property
    def parts(self) -> Tensor:
        return torch.block_diag(*(basis.parts for basis in self._bases))

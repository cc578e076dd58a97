"""A basis for each part of curves that were joined end to end, so that no wavelet spans a seam."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfclust.bases.base import Basis


class StackedBasis(Basis):
    """The parts' coefficients, one part after another. Their levels share their numbers."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        self._bases, self._lengths = bases, [basis.length for basis in bases]
        self.length = sum(self._lengths)
        self.levels = torch.cat([basis.levels for basis in bases])

    def analyze(self, curves: Tensor) -> Tensor:
        pairs = zip(self._bases, curves.split(self._lengths, -1), strict=True)
        return torch.cat([basis.analyze(part) for basis, part in pairs], -1)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        pairs = zip(self._bases, coefficients.split(self._lengths, -1), strict=True)
        return torch.cat([basis.synthesize(part) for basis, part in pairs], -1)

    @property
    def parts(self) -> Tensor:
        return torch.block_diag(*(basis.parts for basis in self._bases))

    @property
    def spans(self) -> Tensor:
        return torch.cat(
            [basis.spans + sum(self._lengths[:at]) for at, basis in enumerate(self._bases)]
        )

"""What the models ask of a wavelet basis, and the basis that is just a matrix."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor


class Basis(ABC):
    """A square, orthonormal transform, under which a constant curve is zero outside level 0.

    Attributes:
        levels: (m,) each coefficient's level, 0 for a scaling coefficient.
    """

    length: int
    levels: Tensor

    @abstractmethod
    def analyze(self, curves: Tensor) -> Tensor:
        """Curves (..., m) to coefficients (..., m)."""

    @abstractmethod
    def synthesize(self, coefficients: Tensor) -> Tensor:
        """Coefficients (..., m) to curves (..., m): the inverse and the transpose of `analyze`."""

    @property
    def parts(self) -> Tensor:
        """(m, part) zeros and ones: the points that each scaling coefficient averages."""
        return torch.ones(self.length, 1, dtype=torch.float64)

    @cached_property
    def spans(self) -> Tensor:
        """(m, 2) the ends of each basis function's approximate support, on a scale of 0 to m."""
        edges = [torch.linspace(0, self.length, size + 1) for size in self.levels.bincount()]
        return torch.cat([level.unfold(0, 2, 1) for level in edges])


class MatrixBasis(Basis):
    """The columns of `matrix`: (m, m), or (chain, m, m) where each chain has its own."""

    def __init__(self, matrix: Tensor, levels: Tensor) -> None:
        self.length, self.levels = matrix.shape[-1], levels
        self._matrix = matrix
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def analyze(self, curves: Tensor) -> Tensor:
        return curves @ self._matrix_like(curves)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self._matrix_like(coefficients).mT

    def _matrix_like(self, like: Tensor) -> Tensor:
        key = (like.device, like.dtype)
        if key not in self._copies:
            self._copies[key] = self._matrix.to(like)
        return self._copies[key]

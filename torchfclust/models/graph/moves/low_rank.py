"""Matrices that take many rank-one updates, and are read a row at a time in between."""

import numpy as np
import torch
from torch import Tensor

# Single updates are limited by memory bandwidth, so this many are held back for one matrix product.
_HELD_BACK = 64


class UpdatedMatrix:
    """Takes over `matrix` (chain, row, column). Every vector is (chain, ·)."""

    def __init__(self, matrix: Tensor) -> None:
        chains, rows, columns = matrix.shape
        self._matrix, self._pending = matrix, 0
        self._left = matrix.new_zeros(chains, _HELD_BACK, rows)
        self._right = matrix.new_zeros(chains, _HELD_BACK, columns)
        self._chain = torch.arange(chains, device=matrix.device)[:, None]

    def add(self, left: Tensor, right: Tensor) -> None:
        """Add the outer product of two vectors."""
        if self._pending == _HELD_BACK:
            self._matrix.baddbmm_(self._left.mT, self._right)
            self._pending = 0
        self._left[:, self._pending], self._right[:, self._pending] = left, right
        self._pending += 1

    def row(self, index: Tensor | int) -> Tensor:
        """The same row in every chain, or each chain's own (chain, 1)."""
        at = np.s_[:, index : index + 1] if isinstance(index, int) else (self._chain, index)
        return self._corrected(self._matrix[at], self._left.mT[at])

    def times(self, vector: Tensor) -> Tensor:
        """The sum of the first rows, weighted by a vector."""
        weights, rows = vector[:, None].expand(len(self._matrix), -1, -1), vector.shape[1]
        return self._corrected(weights @ self._matrix[:, :rows], weights @ self._left.mT[:, :rows])

    def _corrected(self, stale: Tensor, shares: Tensor) -> Tensor:
        held = self._pending
        return torch.baddbmm(stale, shares[..., :held], self._right[:, :held])[:, 0]

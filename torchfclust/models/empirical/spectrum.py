"""The singular values of a table, and its leading singular vectors."""

import torch
from torch import Tensor


class Spectrum:
    """The spectrum of a table (n, m) of moderate values, from the smaller of its Gram matrices.

    That is many times faster than a singular value decomposition. The price is that squares below
    about 1e-15 of the largest are rounding.

    Attributes:
        squares: (min(n, m),) the squared singular values, largest first.
    """

    def __init__(self, table: Tensor) -> None:
        self._table, self._is_wide = table, len(table) < table.shape[1]
        squares, vectors = torch.linalg.eigh(table @ table.T if self._is_wide else table.T @ table)
        self.squares, self._vectors = squares.flip(0).clamp(min=0), vectors.flip(1)

    def directions(self, count: int) -> Tensor:
        """(m, count) orthonormal right singular vectors, of either sign."""
        leading = self._vectors[:, :count]
        return torch.linalg.qr((leading.T @ self._table).T).Q if self._is_wide else leading

    def main_scores(self) -> Tensor:
        """(n,) the first left singular vector, times some number."""
        return self._vectors[:, 0] if self._is_wide else self._table @ self._vectors[:, 0]

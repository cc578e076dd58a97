"""Wavelets for an unequal grid, by lifting (Sweldens 1996).

The points are halved, level by level, into cells. The unbalanced Haar step gives a cell's two
halves a contrast that keeps its mean. The prediction step first gives them the slope that the
neighbouring cells suggest, at the positions where the halves really lie, so that a straight line
needs no detail. That basis is not orthogonal, so it is orthonormalised from coarse to fine, which
keeps the span of every level.
"""

import numpy as np
import torch
from torch import Tensor

from torchfclust.bases.base import MatrixBasis
from torchfclust.errors import InputError

LONGEST = 4096


class LiftedBasis(MatrixBasis):
    """The basis for a strictly increasing grid (m,)."""

    def __init__(self, grid: Tensor) -> None:
        m = len(grid)
        if m > LONGEST:
            raise InputError(f"a lifted basis takes at most {LONGEST:,} points, not {m:,}")
        position = (grid - grid[0]).numpy()
        functions, edges = np.ones((1, 1)), np.array([0, m])
        levels, spans = [0], [(0, m)]
        while len(edges) <= m:
            finer = np.union1d(edges, (edges[:-1] + edges[1:]) // 2)
            parent = np.searchsorted(edges, finer[:-1], side="right") - 1
            divided = np.flatnonzero(np.diff(edges) > 1)
            predicted = _predict(functions, position, edges, finer, parent)
            functions = np.hstack([predicted, _haar(finer, parent)[:, divided]])
            levels += [levels[-1] + 1] * len(divided)
            spans += zip(edges[divided], edges[divided + 1], strict=True)
            edges = finer
        matrix, triangle = torch.linalg.qr(torch.from_numpy(functions))
        super().__init__(matrix * triangle.diagonal().sign(), torch.tensor(levels))
        self.spans = torch.tensor(np.array(spans)).float()


def _predict(
    means: np.ndarray, x: np.ndarray, edges: np.ndarray, finer: np.ndarray, parent: np.ndarray
) -> np.ndarray:
    """From functions' means over the cells (cell, function) to those over the `finer` cells."""
    centers, finer_centers = (np.add.reduceat(x, at[:-1]) / np.diff(at) for at in (edges, finer))
    if len(centers) == 1:
        return means[parent]
    left, right = np.maximum(parent - 1, 0), np.minimum(parent + 1, len(centers) - 1)
    reach = (finer_centers - centers[parent]) / (centers[right] - centers[left])
    return means[parent] + reach[:, None] * (means[right] - means[left])


def _haar(edges: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """(cell, parent) the contrast of each parent's first half with its second."""
    sign = np.where(np.diff(parent, prepend=-1), 1.0, -1.0)
    return (parent[:, None] == np.arange(parent[-1] + 1)) * (sign / np.diff(edges))[:, None]

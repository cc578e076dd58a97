"""Batched linear algebra that never waits for the device."""

import torch
from torch import Tensor


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of (..., d, d). `torch.linalg.cholesky` would synchronise to check it."""
    return torch.linalg.cholesky_ex(matrix).L


def log_determinant(factor: Tensor) -> Tensor:
    """Of the matrix whose Cholesky factor (..., d, d) this is."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def solve_lower(factor: Tensor, vector: Tensor) -> Tensor:
    """factor⁻¹ vector, for vectors (..., d)."""
    return torch.linalg.solve_triangular(factor, vector[..., None], upper=False)[..., 0]


def solve_transposed(factor: Tensor, vector: Tensor) -> Tensor:
    """factor'⁻¹ vector: turns white noise into a draw whose precision has this factor."""
    return torch.linalg.solve_triangular(factor.mT, vector[..., None], upper=True)[..., 0]


def invert_lower(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def whitener(matrix: Tensor) -> Tensor:
    """The inverse of the Cholesky factor, for very many matrices (..., d, d) of a few rows each.

    Elimination with the batch on the last axis is several times faster there than LAPACK.
    """
    d = matrix.shape[-1]
    entries = matrix.reshape(-1, d, d).permute(1, 2, 0)
    identity = torch.eye(d, dtype=matrix.dtype, device=matrix.device)
    rows = torch.cat([entries, identity[..., None].expand_as(entries)], 1).contiguous()
    for i in range(d):
        row = rows[i].mul_(rows[i, i].rsqrt())
        rows[i + 1 :].addcmul_(row[i + 1 : d, None], row, value=-1)
    return rows[:, d:].permute(2, 0, 1).reshape(matrix.shape)

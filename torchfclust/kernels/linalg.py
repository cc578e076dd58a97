"""Batched linear algebra that never waits for the device."""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.devices import reads_are_free

_FEWEST_ROWS_FOR_LAPACK = 64


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of (..., d, d). `torch.linalg.cholesky` would synchronise to check it."""
    return torch.linalg.cholesky_ex(matrix).L


def log_determinant(factor: Tensor) -> Tensor:
    """The log determinant of a matrix, from its Cholesky factor (..., d, d)."""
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


def inverse_of(factor: Tensor) -> Tensor:
    """The inverse of a matrix, from its Cholesky factor (..., d, d)."""
    is_large = factor.shape[-1] >= _FEWEST_ROWS_FOR_LAPACK
    # This takes a third of the arithmetic, but checks its result and raises at a zero pivot.
    if is_large and reads_are_free(factor) and factor.diagonal(dim1=-2, dim2=-1).all():
        return torch.cholesky_inverse(factor).mT
    inverse = invert_lower(factor)
    return inverse.mT @ inverse


def deviance(factor: Tensor, vector: Tensor) -> Tensor:
    """−2 log N(vector; 0, factor factor'), less the d log 2π."""
    return solve_lower(factor, vector).square().sum(-1) + log_determinant(factor)


def draw_gaussian(precision: Tensor, pull: Tensor, generator: Generator) -> Tensor:
    """(..., d) from N(precision⁻¹ pull, precision⁻¹)."""
    factor = cholesky(precision)
    noise = random.normal(pull.shape, pull, generator)
    return solve_transposed(factor, solve_lower(factor, pull) + noise)


def whitener(matrix: Tensor) -> Tensor:
    """The inverse of the Cholesky factor, for very many matrices (..., d, d) of a few rows each.

    Elimination with the batch on the last axis is several times faster there than LAPACK.
    """
    d = matrix.shape[-1]
    entries = matrix.reshape(-1, d, d).permute(1, 2, 0)
    identity = torch.eye(d, dtype=matrix.dtype, device=matrix.device)
    rows = torch.cat([entries, identity[..., None].expand_as(entries)], 1).contiguous()
    for i, row in enumerate(rows.unbind()):
        row.mul_(row[i].rsqrt())
        if i + 1 < d:
            rows[i + 1 :].addcmul_(row[i + 1 : d, None], row, value=-1)
    return rows[:, d:].permute(2, 0, 1).reshape(matrix.shape)

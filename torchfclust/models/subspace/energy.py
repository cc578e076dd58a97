"""Scores for texture: how much energy a curve has, level by level, beyond the leading directions.

Curves that oscillate out of phase, such as EEG, have no mean shape to tell them apart by.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfclust.bases import WaveletBasis
from torchfclust.kernels.linalg import cholesky, invert_lower

# The coarsest levels are pooled until they have this many coefficients.
_FEWEST_IN_A_BAND = 8
_FLOOR_SHARE = 0.02
_RIDGE = 0.02
_MOST_SCORES = 2
# A score is kept if its variance is this many times what one Gaussian would give it.
_SMALLEST_EXCESS = 2.5


class Energy(NamedTuple):
    """Scores are (log(band energies + floor) − mean) @ weights, with weights (band, score)."""

    energy_floor: Tensor
    energy_mean: Tensor
    energy_weights: Tensor

    @classmethod
    def fit(cls, found: Tensor, gaussian: Tensor, count: int | None) -> "Energy":
        """From the band energies (n, band) of the curves, and of Gaussian surrogates of them."""
        floor = _FLOOR_SHARE * found.median(0).values + 1e-9
        logs, expected = (found + floor).log(), (gaussian + floor).log()
        whiten = invert_lower(cholesky(_covariance(expected) + _RIDGE * torch.eye(len(floor))))
        excess, axes = torch.linalg.eigh(whiten @ _covariance(logs) @ whiten.T)
        if count is None:
            count = min(int((excess > _SMALLEST_EXCESS).sum()), _MOST_SCORES)
        weights = (whiten.T @ axes / excess.clamp(min=1e-6).sqrt()).flip(1)[:, :count]
        return cls(floor, logs.mean(0), weights * weights.sum(0).sign())

    def scores(self, energies: Tensor) -> Tensor:
        return ((energies + self.energy_floor).log() - self.energy_mean) @ self.energy_weights


def bands_of(basis: WaveletBasis) -> Tensor:
    """Which coefficients each band sums, as zeros and ones (m, band)."""
    last_pooled = basis.levels[min(_FEWEST_IN_A_BAND, basis.length // 2) - 1]
    return torch.nn.functional.one_hot((basis.levels - last_pooled).clamp(min=0)).double()


def _covariance(rows: Tensor) -> Tensor:
    centered = rows - rows.mean(0)
    return centered.T @ centered / len(rows)

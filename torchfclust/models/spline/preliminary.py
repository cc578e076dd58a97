"""The empirical-Bayes estimates behind the default priors: one cluster, fitted by EM."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfclust.data.standardize import neighbor_differences
from torchfclust.models.spline.design import Design, Effects

_ROUNDS = 30
# In standardised units. Smaller noise is lost in the rounding of the sums of squares.
_LEAST_NOISE = 1e-9
# Keeps the covariances positive definite where there are fewer curves than knots.
_RIDGE = 1e-3


class PreliminaryFit(NamedTuple):
    """The mean coefficients (p,), the noise variance, and two covariances (p, p) of the
    coefficients: among all the curves, and between a curve and its nearest."""

    center: Tensor
    noise: float
    total: Tensor
    nearby: Tensor

    @classmethod
    def of(cls, design: Design, *, centered: bool) -> "PreliminaryFit":
        n, p = design.moment.shape
        identity = torch.eye(p, dtype=torch.float64)
        center, noise, total = torch.zeros(p, dtype=torch.float64), 0.1, identity
        for _ in range(_ROUNDS):
            effects = Effects(design, total[None] / noise)
            coefficients = effects.coefficients(center.expand(1, n, p))[0]
            uncertainty = noise * effects.covariance()[0].expand(n, p, p)
            squares = (
                design.residual_squares(coefficients).sum() + (uncertainty * design.gram).sum()
            )
            noise = max(float(squares / design.points.sum()), _LEAST_NOISE)
            center = coefficients.mean(0) * centered
            total = _second_moment(coefficients - center) + uncertainty.mean(0)
            ridge = _RIDGE * noise / design.points.mean()
            floor = (ridge + 1e-9 * total.trace()) * identity
            total = total + floor
        nearby = _second_moment(neighbor_differences(coefficients)) + uncertainty.mean(0) + floor
        return cls(center, noise, total, nearby)


def _second_moment(rows: Tensor) -> Tensor:
    return rows.T @ rows / max(len(rows), 1)

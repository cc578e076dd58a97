"""Gaussian atoms on z = (x, y), with a normal-inverse-Wishart prior, as a chain of regressions.

With z̃ = (1, z), an atom is the matrix M (d, 1 + d) for which M z̃ is standard normal. It is lower
triangular past its first column, so row i regresses coordinate i on those before it: the first p
rows are the distribution of x, and the others that of y given x. The prior is conjugate row by row,
and both it and the data are Gram matrices of z̃.

A point's features are z̃ z̃', then the variance of each predictor's blur. The rows of x see that
variance and the rows of y do not, so it keeps atoms wide without flattening their slopes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.kernels.linalg import whitener


def point_features(z: Tensor, blur: Tensor, predictors: int) -> Tensor:
    """Points (..., d) and their blur variances (..., d) as features. The first is 1, for counts."""
    lifted, blur = pad(z, (1, 0), value=1.0), blur.expand_as(z)
    of_y = torch.diag_embed(pad(blur[..., predictors:], (1 + predictors, 0)))
    gram = lifted[..., :, None] * lifted[..., None, :] + of_y
    return torch.cat([gram.flatten(-2), blur[..., :predictors]], -1)


def positions(features: Tensor, d: int) -> Tensor:
    """The points (..., d) that have these features."""
    return features[..., 1 : 1 + d]


def squared_norm(maps: Tensor, predictors: int) -> Tensor:
    """What multiplies a point's features to give |M z̃|², blur included."""
    of_x = maps[..., :predictors, 1 : 1 + predictors].square().sum(-2)
    return torch.cat([(maps.mT @ maps).flatten(-2), of_x], -1)


def log_scale(maps: Tensor) -> Tensor:
    """Half the log determinant of each atom's precision."""
    return maps.diagonal(1, -2, -1).log().sum(-1)


def natural(maps: Tensor, predictors: int) -> Tensor:
    """What multiplies a point's features to give its log density."""
    coefficients = squared_norm(maps, predictors).mul_(-0.5)
    coefficients[..., 0] += log_scale(maps) - maps.shape[-2] * math.log(2 * math.pi) / 2
    return coefficients


class Student(NamedTuple):
    """Densities whose log is constant − power · log(1 + form · features)."""

    constant: Tensor
    power: Tensor
    form: Tensor

    def log_density(self, features: Tensor) -> Tensor:
        """(..., atom, point) of features (..., point, feature), in their dtype."""
        constant, power, form = (part.to(features) for part in self)
        distance = (form @ features.mT).clamp_(min=0).add_(1).log_()
        return torch.addcmul(constant[..., None], power[..., None], distance, value=-1)


@dataclass(frozen=True)
class Atoms:
    """The prior of one chain's atoms. Moments are float64 (chain, ..., feature) sums of features.

    Attributes:
        gram: (chain, 1 + d, 1 + d), which is κ₀ (1, θ₀)(1, θ₀)' plus ν₀ Σ₀ in the block of z.
    """

    gram: Tensor
    degrees: float
    predictors: int

    def log_marginal(self, moments: Tensor) -> Tensor:
        """(chain, ...) of each atom's points; zero for an empty one."""
        count = moments[..., 0]
        after = self._log_normalizer(moments)
        before = self._log_normalizer(moments.new_zeros(self._lined_up(moments, moments.shape[-1])))
        return after - before - count * (self.gram.shape[-1] - 1) * math.log(math.pi) / 2

    def draw(self, moments: Tensor, generator: Generator) -> Tensor:
        """Maps (chain, ..., d, 1 + d) from their posterior; empty atoms draw from the prior."""
        both = self._whiteners(moments)
        roots = (2 * random.gamma(self._row_degrees(moments) / 2, generator)).sqrt()
        bartlett = random.normal(both.shape[1:], both, generator)[..., 1:, :].tril()
        bartlett.diagonal(1, -2, -1).copy_(roots)
        return self._own_rows(bartlett @ both)

    def typical(self, moments: Tensor) -> Tensor:
        """Maps near the posterior mean."""
        rows = self._own_rows(self._whiteners(moments)[..., 1:, :])
        return rows * self._row_degrees(moments).sqrt()[..., None]

    def predictive(self, moments: Tensor) -> Student:
        """Of one more point: exact with no blur, and with blur close enough for a proposal."""
        both = self._whiteners(moments)
        rows, leverage = self._own_rows(both[..., 1:, :]), both[0, ..., 0, 0].square()
        d, power = rows.shape[-2], (moments[..., 0] + (self.degrees + 1)) / 2
        form = squared_norm(rows, self.predictors)
        form[..., 0] += leverage
        gammas = power.lgamma() - (power - d / 2).lgamma() - d * math.log(math.pi) / 2
        return Student(gammas + log_scale(rows) + (power - d / 2) * leverage.log1p(), power, form)

    def _log_normalizer(self, moments: Tensor) -> Tensor:
        """Row i gives Γ(ν_i / 2) D_i^(−ν_i / 2) Π_{j<i} D_j^(−1/2), for the pivots D."""
        degrees = self._row_degrees(moments)
        log_roots = self._whiteners(moments).diagonal(0, -2, -1).log()
        rows = degrees * log_roots[..., 1:] + log_roots.cumsum(-1)[..., :-1]
        return ((degrees / 2).lgamma() + self._own_rows(rows[..., None])[..., 0]).sum(-1)

    def _whiteners(self, moments: Tensor) -> Tensor:
        """(2, chain, ..., 1 + d, 1 + d) of the posterior Gram matrix, with x blurred and not."""
        p, size = self.predictors, self.gram.shape[-1]
        prior = self.gram.view(self._lined_up(moments, size, size))
        gram = prior + moments[..., :-p].unflatten(-1, (size, size))
        both = torch.stack([gram, gram])
        both[0].diagonal(0, -2, -1)[..., 1 : 1 + p] += moments[..., -p:]
        return whitener(both)

    def _own_rows(self, both: Tensor) -> Tensor:
        """The rows of x from the first, and those of y from the second."""
        p = self.predictors
        return torch.cat([both[0, ..., :p, :], both[1, ..., p:, :]], -2)

    def _row_degrees(self, moments: Tensor) -> Tensor:
        d = self.gram.shape[-1] - 1
        return self.degrees + moments[..., :1] + torch.arange(1 - d, 1, device=moments.device)

    def _lined_up(self, moments: Tensor, *tail: int) -> tuple[int, ...]:
        return (len(self.gram), *[1] * (moments.ndim - 2), *tail)

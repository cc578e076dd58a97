"""The distribution of the responses given the predictors, under one draw."""

from typing import NamedTuple

from torch import Tensor


class Conditionals(NamedTuple):
    """Mixtures of normals for the responses at m positions, in the data's units.

    Attributes:
        weights: (..., m, atom), which sum to 1.
        means: (..., m, atom, response).
        roots: (..., 1, atom, response, response) Cholesky factors of the covariances.
    """

    weights: Tensor
    means: Tensor
    roots: Tensor

    def mean(self) -> Tensor:
        """(..., m, response)"""
        return (self.weights[..., None] * self.means).sum(-2)

    def variance(self) -> Tensor:
        """(..., m, response)"""
        each = (self.means - self.mean()[..., None, :]).square() + self.roots.square().sum(-1)
        return (self.weights[..., None] * each).sum(-2)

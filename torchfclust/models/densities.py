"""What a model offers when each cluster is a joint density of predictors and responses."""

from abc import abstractmethod
from typing import NamedTuple

from torch import Generator, Tensor

from torchfclust.models.base import PartitionSampler, State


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


class DensitySampler(PartitionSampler):
    @abstractmethod
    def conditionals(
        self, state: State, slots: Tensor, x: Tensor, generator: Generator
    ) -> Conditionals:
        """For slots (chain, i), at x: (m, predictor) for all, or (i, m, predictor) for each."""

    @abstractmethod
    def atoms_used(self, state: State) -> Tensor:
        """(chain, slot) how many atoms hold each slot's points."""

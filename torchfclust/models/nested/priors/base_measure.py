"""The hyperpriors of the atoms' prior, in standardised units.

    θ₀ ~ N(0, center_variance · Σ₀₀)          "center"
    Σ₀ ~ Wishart(γ, Σ₀₀ / γ)                  "covariance"
    κ₀ ~ Gamma                                "mean_precision"

Each is drawn given the occupied atoms alone, so the empty ones are out of date afterwards.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels import linalg
from torchfclust.kernels.linalg import cholesky
from torchfclust.models.nested.priors.atoms import Atoms
from torchfclust.priors import Gamma


@dataclass(frozen=True)
class BaseMeasure:
    """`covariance` is Σ₀₀ (d, d). With no γ, Σ₀ is `fixed_size` I."""

    covariance: Tensor
    center_variance: float
    covariance_degrees: float | None
    fixed_size: float | None
    mean_precision: float | Gamma
    degrees: float
    predictors: int

    def atoms(self, state: State) -> Atoms:
        lifted = pad(state["center"], (1, 0), value=1.0)
        of_mean = state["mean_precision"][:, None, None] * lifted[:, :, None] * lifted[:, None]
        gram = of_mean + pad(self.degrees * state["covariance"], (1, 0, 1, 0))
        return Atoms(gram, self.degrees, self.predictors)

    def typical(self, chains: int) -> State:
        prior = self.mean_precision
        value = prior.shape / prior.rate if isinstance(prior, Gamma) else prior
        covariance, origin = self.covariance, torch.zeros_like(self.covariance[0])
        if self.fixed_size:
            covariance = (origin + self.fixed_size).diag()
        return {
            "center": origin.repeat(chains, 1),
            "covariance": covariance.repeat(chains, 1, 1),
            "mean_precision": origin.new_full((chains,), value),
        }

    def simulate(self, chains: int, generator: Generator) -> State:
        d = len(self.covariance)
        no_atoms = self.covariance.new_zeros(chains, 1, d, 1 + d)
        return self.draw(self.typical(chains), no_atoms, no_atoms[..., 0, 0] > 0, generator)

    def draw(self, state: State, maps: Tensor, occupied: Tensor, generator: Generator) -> State:
        """Given maps (chain, atom, d, 1 + d), and which are occupied (chain, atom)."""
        rows = maps.masked_fill(~occupied[..., None, None], 0).flatten(1, 2)
        # This is Σ (−θ, I)' Σ⁻¹ (−θ, I) over the atoms, which holds all that the draws need.
        sums, count = rows.mT @ rows, occupied.sum(1).double()
        center = self._draw_center(state, sums, generator)
        return {
            "center": center,
            "covariance": self._draw_covariance(state, sums[:, 1:, 1:], count, generator),
            "mean_precision": self._draw_mean_precision(state, center, rows, count, generator),
        }

    def log_density(self, state: State) -> Tensor:
        """(chain,) up to a constant."""
        total, precision = torch.zeros_like(state["mean_precision"]), self._precision()
        if self.center_variance:
            center = state["center"]
            total -= ((center @ precision) * center).sum(1) / (2 * self.center_variance)
        if degrees := self.covariance_degrees:
            size = linalg.log_determinant(cholesky(state["covariance"]))
            total += (degrees - len(precision) - 1) * size / 2
            total -= degrees * (precision * state["covariance"]).sum((1, 2)) / 2
        if isinstance(self.mean_precision, Gamma):
            total += self.mean_precision.log_density(state["mean_precision"])
        return total

    def _draw_center(self, state: State, sums: Tensor, generator: Generator) -> Tensor:
        if not self.center_variance:
            return state["center"]
        prior = self._precision() / self.center_variance
        weighted = state["mean_precision"][:, None, None] * sums
        return linalg.draw_gaussian(prior + weighted[:, 1:, 1:], -weighted[:, 1:, 0], generator)

    def _draw_covariance(
        self, state: State, precisions: Tensor, count: Tensor, generator: Generator
    ) -> Tensor:
        if not (degrees := self.covariance_degrees):
            return state["covariance"]
        root = linalg.invert_lower(
            cholesky(degrees * self._precision() + self.degrees * precisions)
        )
        bartlett = random.wishart_factor(degrees + count * self.degrees, root.shape[-1], generator)
        factor = root.mT @ bartlett
        return factor @ factor.mT

    def _draw_mean_precision(
        self, state: State, center: Tensor, rows: Tensor, count: Tensor, generator: Generator
    ) -> Tensor:
        if not isinstance(prior := self.mean_precision, Gamma):
            return state["mean_precision"]
        squares = (rows @ pad(center, (1, 0), value=1.0)[..., None]).square().sum((1, 2))
        shape = prior.shape + count * center.shape[1] / 2
        return random.gamma(shape, generator) / (prior.rate + squares / 2)

    def _precision(self) -> Tensor:
        return linalg.inverse_of(cholesky(self.covariance))

"""A region's residual variation, for each wavelet coefficient: spatial random effects and noise.

With the region's graph Laplacian L = F − Q, and the map's mean number of neighbours k,

    u ~ N(0, h [(1 − φ) I + φ L]⁻¹)      ε ~ N(0, m I)
    h = v ω (1 − φ + φ k)                m = v (1 − ω)       v ~ InverseGamma(a, a σ² b_t)

So v is the variance of a typical mode, and ω the random effect's share of it. The pair (ω, φ), a
"structure", is uniform on a grid. That lets u, v, ω and φ all be integrated out at once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.log_sum import log_sum
from torchfclust.kernels.metropolis import select
from torchfclust.models.spatial.regions.layout import Layout

VARIANCE_SHAPE = 3.0


class Evidence(NamedTuple):
    """For each structure (chain, slot, m, structure): the log likelihood, and the rate of v.

    `total` (chain,) is the log likelihood with the structures summed out.
    """

    by_structure: Tensor
    rates: Tensor
    total: Tensor

    def unless(self, condition: Tensor, other: "Evidence") -> "Evidence":
        """The other in the chains where the condition (chain,) holds."""
        return Evidence(*(select(condition, b, a) for a, b in zip(self, other, strict=True)))


class Variation:
    """The state holds "scale" σ² (chain, slot), and "variance" v and "structure" (chain, slot, m).

    Attributes:
        typical: (m,) b_t.
        share, dependence: (structure,) ω and φ.
    """

    def __init__(
        self, typical: Tensor, shares: Sequence[float], dependences: Sequence[float], degree: float
    ) -> None:
        self.typical = typical
        grid = [(share, dependence) for share in shares for dependence in dependences]
        self.share, self.dependence = torch.tensor(grid, dtype=torch.float64).to(typical.device).T
        self._field_share = self.share * (1 - self.dependence + self.dependence * degree)

    def parts(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """m, h and φ, each (chain, slot, m)."""
        variance, structure = state["variance"], state["structure"]
        noise, field = (1 - self.share)[structure], self._field_share[structure]
        return variance * noise, variance * field, self.dependence[structure]

    def by_mode(self, state: State, layout: Layout) -> tuple[Tensor, Tensor]:
        """The variances (chain, n, m) of the noise and of the random effect."""
        noise, field, dependence = (pick(part, layout.labels) for part in self.parts(state))
        return noise, field / (1 + dependence * (layout.eigenvalues[..., None] - 1))

    def draw_field(
        self, modes: Tensor, noise: Tensor, field: Tensor, generator: Generator
    ) -> Tensor:
        """The random effects' part of residuals (chain, n, m), all by mode."""
        kept = field / (field + noise)
        # Float32 normals take a quarter of the time, and only their last digits differ.
        white = random.normal(modes.shape, modes.new_empty(0, dtype=torch.float32), generator)
        return (kept * noise).sqrt_().mul_(white).addcmul_(kept, modes)

    def log_determinant(self, state: State, layout: Layout) -> Tensor:
        """(chain,) of (1 − φ) I + φ L, over all regions and coefficients."""
        by_structure = layout.sums(self._precisions(layout).log())
        return by_structure.gather(2, state["structure"]).sum((1, 2))

    def evidence(self, residuals: Tensor, scale: Tensor, layout: Layout) -> Evidence:
        """Of residuals (chain, n, m), given only σ²."""
        spread = 1 - self.share + self._field_share / self._precisions(layout)
        squares = layout.cross_products(layout.analyze(residuals).square(), 0.5 / spread)
        prior_rate = self._rate(scale)[..., None]
        shape = VARIANCE_SHAPE + layout.sizes[..., None, None] / 2
        rates = layout.by_slot(squares).add_(prior_rate)
        constant = (
            VARIANCE_SHAPE * prior_rate.log()
            + shape.lgamma()
            - math.lgamma(VARIANCE_SHAPE)
            - math.log(len(self.share))
        )
        log_spread = layout.sums((2 * math.pi * spread).log())[:, :, None]
        by_structure = rates.log().mul_(-shape).add_(constant).sub_(log_spread / 2)
        return Evidence(by_structure, rates, log_sum(by_structure.clone(), -1).sum((1, 2)))

    def draw(self, evidence: Evidence, sizes: Tensor, generator: Generator) -> State:
        structure = random.categorical(evidence.by_structure, generator)
        rate = evidence.rates.gather(3, structure[..., None])[..., 0]
        variance = random.inverse_gamma(VARIANCE_SHAPE + sizes[..., None] / 2, rate, generator)
        return {"structure": structure, "variance": variance}

    def simulate(self, scale: Tensor, generator: Generator) -> State:
        rate = self._rate(scale)
        return {
            "structure": random.integers(len(self.share), rate.shape, rate, generator),
            "variance": random.inverse_gamma(rate.new_tensor(VARIANCE_SHAPE), rate, generator),
        }

    def log_prior(self, variance: Tensor, scale: Tensor) -> Tensor:
        """(chain, slot) of v, as far as it depends on σ²."""
        rate = self._rate(scale)
        return (VARIANCE_SHAPE * rate.log() - rate / variance).sum(-1)

    def _rate(self, scale: Tensor) -> Tensor:
        return VARIANCE_SHAPE * scale[..., None] * self.typical

    def _precisions(self, layout: Layout) -> Tensor:
        """(chain, n, structure)"""
        return 1 + self.dependence * (layout.eigenvalues[..., None] - 1)

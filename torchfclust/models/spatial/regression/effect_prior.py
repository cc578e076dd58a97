"""The spike and slab of each region's wavelet coefficients, for term i and level j.

β ~ π_ij N(0, σ² c_ij λ_ij) + (1 − π_ij) δ₀, where c is taken from the data. A coefficient is in the
slab exactly when it is not zero, so the state needs no indicators.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from torchfclust import random
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.priors import Beta


class Slabs(NamedTuple):
    """Each coefficient's slab variance, and its prior log odds: (chain, slot, term, m)."""

    variance: Tensor
    log_odds: Tensor


class EffectPrior:
    """The prior of effects (chain, slot, term, m), given σ² (chain, slot). `units` is c."""

    def __init__(
        self, levels: Tensor, units: Tensor, slab: ScalePrior, inclusion: float | Beta
    ) -> None:
        self.units, self.slab, self.inclusion = units, slab, inclusion
        self.levels = levels.to(units.device)
        self.in_level = one_hot(levels).to(units)
        self.level_sizes = self.in_level.sum(0)

    def draw_slabs(self, effects: Tensor, scale: Tensor, generator: Generator) -> Slabs:
        """λ and π from their conditionals."""
        counts, squares, unit = self._statistics(effects, scale)
        return self._spread(counts, self.level_sizes - counts, squares, unit, generator)

    def simulate(self, scale: Tensor, generator: Generator) -> Tensor:
        unit = scale[..., None, None] * self.units
        nothing = torch.zeros_like(unit)
        variance, log_odds = self._spread(nothing, nothing, nothing, unit, generator)
        values = variance.sqrt() * random.normal(variance.shape, variance, generator)
        return values * random.bernoulli(log_odds, generator)

    def log_density(self, effects: Tensor, scale: Tensor) -> Tensor:
        """(chain, slot) with λ and π integrated out."""
        counts, squares, unit = self._statistics(effects, scale)
        shape, rate, is_fixed = self.slab
        fixed = -(counts * (rate / shape).log() + squares * shape / rate) / 2
        after = shape + counts / 2
        learned = shape * rate.log() - after * (rate + squares / 2).log()
        learned += after.lgamma() - shape.lgamma()
        values = fixed.where(is_fixed, learned) - counts * (2 * math.pi * unit).log() / 2
        return (values + self._log_pattern(counts)).sum((-2, -1))

    def _log_pattern(self, counts: Tensor) -> Tensor:
        zeros = self.level_sizes - counts
        if not isinstance(self.inclusion, Beta):
            return counts * math.log(self.inclusion) + zeros * math.log1p(-self.inclusion)
        a, b = self.inclusion.a, self.inclusion.b
        constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        after = (a + counts).lgamma() + (b + zeros).lgamma() - (a + b + self.level_sizes).lgamma()
        return after + constant

    def _statistics(self, effects: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        unit = scale[..., None, None] * self.units
        counts = (effects != 0).double() @ self.in_level
        return counts, effects.square() @ self.in_level / unit, unit

    def _spread(
        self, counts: Tensor, zeros: Tensor, squares: Tensor, unit: Tensor, generator: Generator
    ) -> Slabs:
        variance = unit * self.slab.draw(counts, squares, generator)
        if isinstance(self.inclusion, Beta):
            a, b = self.inclusion.a + counts, self.inclusion.b + zeros
            log_odds = random.beta_log_odds(a, b, generator)
        else:
            log_odds = torch.full_like(counts, self.inclusion).logit()
        return Slabs(variance[..., self.levels], log_odds[..., self.levels])

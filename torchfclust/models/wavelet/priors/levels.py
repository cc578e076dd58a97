"""Each level's slab scale and inclusion probability, fixed or learned."""

import torch
from torch import Generator, Tensor

from torchfclust import kernels, random
from torchfclust.interface import Calibration, State
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.priors import Beta


class LevelPriors:
    """Prior and update of the state's "slab_scale" and "inclusion_log_odds", (chain, level)."""

    def __init__(
        self, levels: kernels.Levels, inclusion: float | Beta, calibration: Calibration
    ) -> None:
        device, is_learned = levels.level_of.device, calibration["inclusion_is_learned"]
        self.levels, self.slab = levels, ScalePrior.read(calibration, "slab", device)
        self.inclusion_is_learned = is_learned.to(device)
        self._learns_slab = not calibration["slab_is_fixed"].all()
        self._log_odds = calibration["inclusion_log_odds"].to(device)
        self._beta = inclusion if isinstance(inclusion, Beta) and is_learned.any() else None

    def typical(self, chains: int) -> State:
        return {
            "slab_scale": self.slab.typical(chains),
            "inclusion_log_odds": self._log_odds.expand(chains, -1),
        }

    def simulate(self, chains: int, generator: Generator) -> State:
        state = self.typical(chains) | {"slab_scale": self.slab.simulate(chains, generator)}
        if beta := self._beta:
            a, b = (torch.full_like(state["slab_scale"], side) for side in (beta.a, beta.b))
            state |= self._unless_fixed(random.beta_log_odds(a, b, generator))
        log_odds = self.levels.look_up(state["inclusion_log_odds"])
        return state | {"included": random.bernoulli(log_odds, generator)}

    def draw_slab_scale(self, state: State, counts: Tensor, generator: Generator) -> State:
        if not self._learns_slab:
            return {}
        standardized = state["means"] * state["variance"].rsqrt().to(state["means"])
        clusters = standardized, counts > 0, state["included"]
        prior = self.slab.shape, self.slab.rate
        drawn = kernels.draw_slab_scale(self.levels, *clusters, prior, generator)
        return {"slab_scale": self.slab.unless_fixed(drawn)}

    def draw_inclusion(self, state: State, generator: Generator) -> State:
        if not (beta := self._beta):
            return {}
        log_odds = kernels.draw_inclusion_log_odds(self.levels, state["included"], beta, generator)
        return self._unless_fixed(log_odds)

    def log_density(self, state: State) -> Tensor:
        total = self.slab.log_density(state["slab_scale"])
        if not self._beta:
            return total
        each = self._beta.log_density_at_odds(state["inclusion_log_odds"])
        return total + torch.where(self.inclusion_is_learned, each, 0).sum(1)

    def _unless_fixed(self, drawn: Tensor) -> State:
        return {"inclusion_log_odds": torch.where(self.inclusion_is_learned, drawn, self._log_odds)}

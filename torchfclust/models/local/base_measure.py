"""Each level's spike and slab, and the finest level that has a slab at all."""

import math

import numpy as np
import torch
from scipy.stats import poisson
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels import Levels
from torchfclust.models.local.scalar_atoms import BaseMeasure
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.priors import Beta, Poisson


class LevelPrior:
    """The priors and updates of the state's "slab_scale" (chain, 1), "inclusion_log_odds"
    (chain, level) and "finest_level" (chain,). `decays` are the model's γ₁ and γ₂."""

    def __init__(
        self,
        level_of: Tensor,
        slab: ScalePrior,
        decays: tuple[float, float],
        inclusion: float | Beta,
        finest: int | Poisson | None,
    ) -> None:
        device, depth = slab.rate.device, torch.arange(int(level_of.max()) + 1).double()
        self._levels, self.slab, self._depth = Levels(level_of, device), slab, depth.to(device)
        self.decay_by_level = (2 ** (-decays[0] * depth)).clamp(min=1e-100)
        self._decay = self.decay_by_level[level_of].to(device)
        self.beta = inclusion if isinstance(inclusion, Beta) else None
        if isinstance(inclusion, Beta):
            inclusion = inclusion.a / (inclusion.a + inclusion.b)
        self._log_odds = (inclusion * 2 ** (-decays[1] * depth)).clamp(max=1).logit().to(device)
        last = len(depth) - 1
        self._finest = min(finest, last) if isinstance(finest, int) else last
        self.learns_finest = isinstance(finest, Poisson)
        if isinstance(finest, Poisson):
            # Any level from the last one on means the same for these curves.
            prior = poisson(finest.mean)
            log_prior = np.append(prior.logpmf(range(last)), prior.logsf(last - 1))
            self.log_finest = torch.from_numpy(log_prior).to(device)

    def typical(self, chains: int) -> State:
        return {
            "slab_scale": self.slab.typical(chains),
            "inclusion_log_odds": self._log_odds.expand(chains, -1),
            "finest_level": self._depth.new_full((chains,), self._finest, dtype=torch.long),
        }

    def simulate(self, chains: int, generator: Generator) -> State:
        state = self.typical(chains) | {"slab_scale": self.slab.simulate(chains, generator)}
        if self.learns_finest:
            log_prior = self.log_finest.expand(chains, -1)
            state["finest_level"] = random.categorical(log_prior, generator)
        none = torch.zeros_like(state["inclusion_log_odds"])
        return state | self._draw_inclusion(none, none, generator)

    def base(self, state: State, *, every_level: bool = False) -> BaseMeasure:
        """Each field is (chain, coefficient, 1). `every_level` ignores the finest level's cut."""
        log_odds = state["inclusion_log_odds"]
        if not every_level:
            log_odds = log_odds.masked_fill(~self._has_slab(state), -math.inf)
        log_odds = self._levels.look_up(log_odds)[..., None]
        variance = (state["slab_scale"] * self._decay)[..., None]
        return BaseMeasure(variance, logsigmoid(log_odds), logsigmoid(-log_odds))

    def draw_finest_level(self, state: State, generator: Generator) -> State:
        """With the atoms integrated out."""
        if not self.learns_finest:
            return {}
        sums = state["sums"] * state["variance"].rsqrt()[..., None]
        evidence = self.base(state, every_level=True).log_evidence(state["counts"], sums)
        up_to = self._levels.total(evidence.sum(2)).cumsum(1)
        return {"finest_level": random.categorical(self.log_finest + up_to, generator)}

    def slab_terms(self, state: State) -> tuple[Tensor, Tensor]:
        """The number of occupied atoms that are not zero, and their Σ β² 2^(γ₁ j): (chain, 1)."""
        atoms = torch.where(state["counts"] > 0, state["atoms"], 0)
        energy = (atoms.square().sum(2) / self._decay).sum(1, keepdim=True)
        return (atoms != 0).sum((1, 2))[:, None].to(energy), energy

    def draw(self, state: State, generator: Generator) -> State:
        """The slab scale and the inclusion, from the occupied atoms alone."""
        count, energy = self.slab_terms(state)
        update = {"slab_scale": self.slab.draw(count, energy / state["variance"], generator)}
        occupied, is_zero = state["counts"] > 0, state["atoms"] == 0
        slabs, spikes = (
            self._levels.total((occupied & kind).sum(2).double()) * self._has_slab(state)
            for kind in (~is_zero, is_zero)
        )
        return update | self._draw_inclusion(slabs, spikes, generator)

    def log_density(self, state: State) -> Tensor:
        total = self.slab.log_density(state["slab_scale"])
        if self.learns_finest:
            total = total + self.log_finest[state["finest_level"]]
        if self.beta:
            total = total + self.beta.log_density_at_odds(state["inclusion_log_odds"]).sum(1)
        return total

    def _draw_inclusion(self, slabs: Tensor, spikes: Tensor, generator: Generator) -> State:
        if not (beta := self.beta):
            return {}
        log_odds = random.beta_log_odds(beta.a + slabs, beta.b + spikes, generator)
        return {"inclusion_log_odds": log_odds}

    def _has_slab(self, state: State) -> Tensor:
        return self._depth <= state["finest_level"][:, None]

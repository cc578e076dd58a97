"""The wavelet mixture's weights for bridge sampling of a Bayes factor; see `interface.Bridge`.

The means and the noise are integrated out. The continuous hyperparameters are proposed from
independent normals, on an unbounded scale, fitted to the draws. The indicators are proposed from
their full conditional, at an estimate of the noise.
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.data.standardize import Units
from torchfclust.errors import InputError
from torchfclust.interface import State
from torchfclust.kernels.families.nig import LOG_TWO_PI, KnownNoise, SpikeSlabFamily
from torchfclust.models.mixture.sampler import MixtureSampler

# The continuous hyperparameters. The positive ones are proposed on a log scale.
_POSITIVE = {"slab_scale", "concentration", "offset_scale", "background_variance"}
_CONTINUOUS = _POSITIVE | {"inclusion_log_odds", "background"}


class WaveletBridge:
    """`family` and `typical_state` are the sampler's, and `units` those of its missing points.

    Two runs saw the same values only if they have the same width of `dither`.
    """

    def __init__(
        self,
        sampler: MixtureSampler,
        family: Callable[[State], SpikeSlabFamily],
        typical_state: Callable[[int], State],
        units: Units,
        dither: float,
        states: list[State],
    ) -> None:
        self._sampler, self._family, self._typical_state = sampler, family, typical_state
        self._units, self._dither, self._normals = units, dither, {}
        for name in sorted(_CONTINUOUS & states[0].keys()):
            drawn = torch.cat([state[name] for state in states])
            drawn = drawn.log() if name in _POSITIVE else drawn
            is_free = (drawn != drawn[0]).any(0)
            self._normals[name] = drawn.mean(0).where(is_free, drawn[0]), drawn.std(0), is_free

    def shared(self, state: State) -> State:
        imputed = self._units.restore(state["imputed"])
        dither = imputed.new_tensor(self._dither)
        return {"labels": state["labels"], "imputed": imputed, "dither": dither}

    def weigh_own(self, state: State) -> Tensor:
        return self._weigh(state, self._inclusion_log_odds(state))

    def weigh_proposed(self, shared: State, generator: Generator) -> Tensor:
        if not math.isclose(shared["dither"], self._dither):
            raise InputError(
                "only one of these runs dithered the curves' tied values: "
                "fit both with a noise_prior, or both without"
            )
        sampler, labels = self._sampler, shared["labels"]
        imputed = self._units.standardize(shared["imputed"]).to(sampler.dtype)
        state = self._typical_state(len(labels)) | {"labels": labels, "imputed": imputed}
        for name, (mean, spread, is_free) in self._normals.items():
            drawn = mean + spread * random.normal((len(labels), *mean.shape), mean, generator)
            drawn = drawn.where(is_free, mean)
            state[name] = drawn.exp() if name in _POSITIVE else drawn
        state["statistics"] = sampler.features(state).statistics(labels, int(labels.max()) + 1)
        log_odds = self._inclusion_log_odds(state)
        return self._weigh(state | {"included": random.bernoulli(log_odds, generator)}, log_odds)

    def _weigh(self, state: State, log_odds: Tensor) -> Tensor:
        points = self._sampler.n * log_odds.shape[1]
        total = self._sampler.log_joint(state) - points * math.log(self._units.scale)
        total -= logsigmoid(torch.where(state["included"], log_odds, -log_odds)).sum(1)
        for name, (mean, spread, is_free) in self._normals.items():
            value, log_jacobian = state[name], torch.zeros_like(mean)
            if name in _POSITIVE:
                value = log_jacobian = value.log()
            elif name == "inclusion_log_odds":  # its prior density is that of the probability
                log_jacobian = logsigmoid(value) + logsigmoid(-value)
            proposal = -(((value - mean) / spread).square() + LOG_TWO_PI) / 2 - spread.log()
            each = torch.where(is_free, log_jacobian - proposal, 0)
            total += each.reshape(len(total), -1).sum(1)
        return total

    def _inclusion_log_odds(self, state: State) -> Tensor:
        """(chain, m) to propose indicators. They ignore the state's own indicators and noise."""
        family, statistics = self._family(state), state["statistics"]
        log_odds = prior = family.prior.levels.look_up(state["inclusion_log_odds"])
        for _ in range(3):
            half_count, half_squares = family.variance_posterior(statistics, log_odds.sigmoid())
            variance = (family.rate + half_squares) / (family.shape + half_count)
            variance = family.variance if isinstance(family, KnownNoise) else variance
            log_odds = prior + family.log_bayes_factors(statistics, variance)
        return log_odds

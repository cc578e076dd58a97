"""The wavelet mixture's side of a Bayes factor; see `Bridge`.

The means and the noise are integrated out. The continuous hyperparameters are proposed from
independent normals, on an unbounded scale, fitted to the draws. The indicators are proposed from
their conditional law, at an estimate of the noise.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.families.nig import LOG_TWO_PI, KnownNoise

if TYPE_CHECKING:
    from torchfclust.models.wavelet.sampler import WaveletSampler


class _Scale(NamedTuple):
    """A way to the real line and back, and the log Jacobian of the prior's density there."""

    there: Callable[[Tensor], Tensor]
    back: Callable[[Tensor], Tensor]
    log_jacobian: Callable[[Tensor], Tensor]


_POSITIVE = _Scale(torch.log, torch.exp, torch.clone)
_SCALES = {
    **dict.fromkeys(
        ("slab_scale", "concentration", "offset_scale", "background_variance"), _POSITIVE
    ),
    "inclusion_log_odds": _Scale(
        torch.clone, torch.clone, lambda x: logsigmoid(x) + logsigmoid(-x)
    ),
    "background": _Scale(torch.clone, torch.clone, torch.zeros_like),
}


class WaveletBridge:
    def __init__(self, sampler: "WaveletSampler", states: list[State]) -> None:
        self._sampler = sampler
        self._normals = {}
        for name in sorted(_SCALES.keys() & states[0].keys()):
            drawn = _SCALES[name].there(torch.cat([state[name] for state in states]))
            is_free = (drawn != drawn[0]).any(0)
            self._normals[name] = drawn.mean(0).where(is_free, drawn[0]), drawn.std(0), is_free

    def shared(self, state: State) -> State:
        imputed = self._sampler.in_data_units(state["imputed"], self._sampler.missing)
        return {"labels": state["labels"], "imputed": imputed}

    def weigh_own(self, state: State) -> Tensor:
        return self._weigh(state, self._inclusion_log_odds(state))

    def weigh_proposed(self, shared: State, generator: Generator) -> Tensor:
        sampler, labels = self._sampler, shared["labels"]
        origin = sampler.in_data_units(torch.zeros(()), sampler.missing)
        imputed = ((shared["imputed"] - origin) / sampler.units.scale).to(sampler.dtype)
        state = sampler.typical_state(len(labels)) | {"labels": labels, "imputed": imputed}
        for name, (mean, spread, is_free) in self._normals.items():
            drawn = mean + spread * random.normal((len(labels), *mean.shape), mean, generator)
            state[name] = _SCALES[name].back(drawn.where(is_free, mean))
        state["statistics"] = sampler.features(state).statistics(labels, int(labels.max()) + 1)
        log_odds = self._inclusion_log_odds(state)
        return self._weigh(state | {"included": random.bernoulli(log_odds, generator)}, log_odds)

    def _weigh(self, state: State, log_odds: Tensor) -> Tensor:
        sampler = self._sampler
        total = sampler.log_joint(state) - sampler.values.numel() * math.log(sampler.units.scale)
        total -= logsigmoid(torch.where(state["included"], log_odds, -log_odds)).sum(1)
        for name, (mean, spread, is_free) in self._normals.items():
            value = _SCALES[name].there(state[name])
            proposal = -(((value - mean) / spread).square() + LOG_TWO_PI) / 2 - spread.log()
            each = torch.where(is_free, _SCALES[name].log_jacobian(value) - proposal, 0)
            total += each.reshape(len(total), -1).sum(1)
        return total

    def _inclusion_log_odds(self, state: State) -> Tensor:
        """(chain, m). They depend on neither the state's indicators nor its noise."""
        family, statistics = self._sampler.family(state), state["statistics"]
        log_odds = prior = family.prior.levels.look_up(state["inclusion_log_odds"])
        for _ in range(3):
            half_count, half_squares = family.variance_posterior(statistics, log_odds.sigmoid())
            variance = (family.rate + half_squares) / (family.shape + half_count)
            variance = family.variance if isinstance(family, KnownNoise) else variance
            log_odds = prior + family.log_bayes_factors(statistics, variance)
        return log_odds

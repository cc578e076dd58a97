"""Proposals for the hyperparameters: random walks on their logs.

A step's size is about the posterior's width, times a random factor, so nothing needs tuning. Where
two quantities lie along a ridge of the posterior, a step in one moves the other along it. That is
a shear of their logs, and so adds nothing to the Jacobian.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State
from torchfclust.models.graph.moves.walk import Proposal
from torchfclust.models.graph.weights import LOG_SPREAD
from torchfclust.models.graph.wishart import MOST_DEGREES, WishartPrior

HYPERPARAMETERS = ("scale", "dispersion", "degrees")
# The best step of a random walk, in standard deviations of its target.
_STRIDE = 2.4


class Proposer(NamedTuple):
    """One proposal for each hyperparameter, given so many samples."""

    form: str
    samples: int
    moves_dispersion: bool

    def scale(self, state: State, generator: Generator) -> Proposal:
        """The dispersion follows, so that the centre keeps its determinant."""
        tightest = min(6 / (state["labels"].shape[1] * self.samples) ** 0.5, 1)
        logs = {"scale": _step(state["scale"], tightest, 1.5, generator)}
        if self.moves_dispersion:
            after = state | {"scale": state["scale"] * logs["scale"].exp()}
            new, old = (WishartPrior(self.form, each).log_of_center() for each in (after, state))
            logs["dispersion"] = -(new - old).mean(1, keepdim=True)
        return _scaled(state, logs)

    def dispersion(self, state: State, generator: Generator) -> Proposal:
        size, n = WishartPrior(self.form, state).size, state["labels"].shape[1]
        variance = 2 / n * (1 / self.samples + 1 / (state["degrees"] + size.mean(1, keepdim=True)))
        step = _STRIDE * variance.sqrt() * _step(variance, 0.7, 2, generator)
        return _scaled(state, {"dispersion": step})

    def degrees(self, state: State, generator: Generator) -> Proposal:
        """Steps grow with the degrees, as the likelihood is flat far above the sample size."""
        size, samples = WishartPrior(self.form, state).size, self.samples
        entries, size = size.sum(1, keepdim=True), size.mean(1, keepdim=True)
        factor = _STRIDE * 3 ** (random.uniform(size.shape, size, generator) - 0.5)

        def spread(degrees: Tensor) -> Tensor:
            return factor * (2 * (1 + degrees / samples) * entries.rsqrt()).clamp(max=1.2)

        def ridge(degrees: Tensor) -> Tensor:
            """Roughly the log of the dispersion that fits best with these degrees."""
            return (size * samples / (degrees * (degrees + size + samples))).log1p()

        before, forth = state["degrees"], random.normal(size.shape, size, generator)
        logs = {"degrees": forth * spread(before)}
        after = before * logs["degrees"].exp()
        if self.moves_dispersion:
            logs["dispersion"] = ridge(after) - ridge(before)
        narrowing = spread(before) / spread(after)
        log_hastings = narrowing.log() + forth.square() * (1 - narrowing**2) / 2
        return _scaled(state, logs, log_hastings.masked_fill(after > MOST_DEGREES, -torch.inf))


def trade_weights_for_scale(state: State, generator: Generator) -> Proposal:
    """Draw the weights' mean log afresh from its prior, and keep the loadings as they are."""
    weights = state["weights"]
    spread = LOG_SPREAD / weights.shape[1] ** 0.5
    before = weights.abs().log().mean(1, keepdim=True)
    after = spread * random.normal(before.shape, before, generator)
    log_hastings = (after.square() - before.square()) / (2 * spread**2)
    changes, log_hastings = _scaled(state, {"scale": 2 * (before - after)}, log_hastings)
    return Proposal(changes | {"weights": weights * (after - before).exp()}, log_hastings)


def leap_in_concentration(state: State, generator: Generator) -> Proposal:
    """A long random-walk step. The usual Gibbs step mixes slowly where most vertices are alone."""
    log = _step(state["concentration"], 0.5, 3, generator)
    return Proposal({"concentration": state["concentration"] * log.exp()}, log)


def _step(like: Tensor, smallest: float, largest: float, generator: Generator) -> Tensor:
    size = smallest * (largest / smallest) ** random.uniform(like.shape, like, generator)
    return size * random.normal(like.shape, like, generator)


def _scaled(state: State, logs: State, log_hastings: Tensor | float = 0) -> Proposal:
    """Multiply some entries (chain, 1) by exp(logs), and add the Jacobian to the Hastings term."""
    changes = {name: state[name] * log.exp() for name, log in logs.items()}
    return Proposal(changes, (torch.stack([*logs.values()]).sum(0) + log_hastings)[:, 0])

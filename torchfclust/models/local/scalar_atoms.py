"""Dirichlet process mixtures of numbers, many at once, at a cost of log(slots) for each value.

Every leading axis is a batch. Values and atoms are float64, in units of the noise.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random


class Groups(NamedTuple):
    """Labels (..., n), and each slot's count and sum of values (..., slot)."""

    labels: Tensor
    counts: Tensor
    sums: Tensor

    @classmethod
    def of(cls, values: Tensor, labels: Tensor, slots: int) -> "Groups":
        ones = values.new_ones(()).expand_as(labels)
        return cls(labels, totals(ones, labels, slots), totals(values, labels, slots))


class BaseMeasure(NamedTuple):
    """π N(0, τ²) + (1 − π) δ₀, as τ², log π and log(1 − π), each (..., 1)."""

    variance: Tensor
    log_slab: Tensor
    log_spike: Tensor

    def log_evidence(self, counts: Tensor, sums: Tensor) -> Tensor:
        """The log of each group's marginal likelihood over its likelihood with the atom at zero."""
        return torch.logaddexp(self.log_spike, self._log_slab_evidence(counts, sums))

    def draw(self, counts: Tensor, sums: Tensor, generator: Generator) -> Tensor:
        """Each group's atom; an empty one draws from the prior."""
        log_odds = self._log_slab_evidence(counts, sums) - self.log_spike
        in_slab = random.bernoulli(log_odds, generator)
        variance = 1 / (counts + 1 / self.variance)
        noise = random.normal(counts.shape, counts, generator)
        return torch.where(in_slab, variance * sums + variance.sqrt() * noise, 0)

    def _log_slab_evidence(self, counts: Tensor, sums: Tensor) -> Tensor:
        precision = counts + 1 / self.variance
        return self.log_slab + (sums.square() / precision - (precision * self.variance).log()) / 2


def totals(values: Tensor, labels: Tensor, slots: int) -> Tensor:
    """(..., slot) the sum of the values (..., n) with each label."""
    empty = values.new_zeros(*labels.shape[:-1], slots)
    return empty.scatter_add_(-1, labels, values.expand_as(labels))


def draw_weights(counts: Tensor, concentration: Tensor, generator: Generator) -> Tensor:
    """Unnormalised weights (..., slot), 0 for a closed slot; `concentration` is (..., 1).

    This is `draw_slot_weights` in closed form, for a Dirichlet process. Each atom has an
    exponential clock whose rate is its mass. On the scale α log(1 + time), the unoccupied atoms
    ring as a Poisson process of rate 1, and one that rings has the mass Exponential(1 + time).
    """
    empty, shape = counts == 0, (*counts.shape[:-1], counts.shape[-1] + 1)
    waits = -random.uniform(shape, counts, generator).neg_().log1p_()
    own, last = waits[..., :-1], waits[..., -1:]
    rings = (own * empty).cumsum(-1) / concentration
    horizon = (rings[..., -1:] + last / concentration).expm1()
    masses = random.gamma(counts.clamp(min=1), generator)
    return masses * torch.where(empty, rings.neg().exp(), own < masses * horizon)


def allocate(
    values: Tensor,
    labels: Tensor,
    atoms: Tensor,
    weights: Tensor,
    generator: Generator,
    spread: Tensor | float = 1.0,
) -> Tensor:
    """New labels (..., n) for values ~ N(atom, spread²), by slice sampling the likelihood.

    A uniform draw below a value's likelihood admits the atoms in an interval around the value, and
    one of those is drawn by weight alone. So no distant atom is ever scored, and nothing is tuned.
    """
    positions, order = atoms.sort(stable=True)
    cumulative = pad(weights.gather(-1, order).cumsum(-1), (1, 0))
    threshold, share = random.coarse_uniform((2, *labels.shape), atoms, generator)
    distance = atoms.gather(-1, labels).sub_(values)
    reach = threshold.log_().mul_(-2 * spread**2).addcmul_(distance, distance).sqrt_()
    first = torch.searchsorted(positions, values - reach)
    past = torch.searchsorted(positions, reach.add_(values), right=True)
    target = cumulative.gather(-1, first).lerp_(cumulative.gather(-1, past), share)
    chosen = torch.searchsorted(cumulative, target, right=True).sub_(1)
    moves = (chosen < past) & (weights > 0).gather(-1, labels)
    return torch.where(moves, pad(order, (0, 1)).gather(-1, chosen), labels)

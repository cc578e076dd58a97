"""A quick fit of one region in each chain, from which a new region's parameters are proposed.

It regresses point by point, as if the sites were independent. The proposal has heavy tails, as a
merge's acceptance ratio holds the density with which a split would propose the removed region.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.linalg import cholesky, inverse_of
from torchfclust.models.spatial.parts import Parts
from torchfclust.models.spatial.regions.layout import all_or_true

_RIDGE = 0.05
_TAIL_DEGREES = 6.0
_LEAST_PROBABILITY = 0.002
_FITTING_ROUNDS = 2


class Region(NamedTuple):
    """Effects (chain, term, m) and σ² (chain, 1)."""

    effects: Tensor
    scale: Tensor


class _SpikeAndT(NamedTuple):
    """Zero, or with some probability a Student's t."""

    probability: Tensor
    center: Tensor
    spread: Tensor

    def draw(self, generator: Generator) -> Tensor:
        half = torch.full_like(self.center, _TAIL_DEGREES / 2)
        tails = (half / random.gamma(half, generator)).sqrt()
        value = self.center + self.spread * tails * random.normal(half.shape, half, generator)
        return value * (random.uniform(half.shape, half, generator) < self.probability)

    def log_density(self, value: Tensor) -> Tensor:
        """(chain,)"""
        half = _TAIL_DEGREES / 2
        constant = math.lgamma(half + 0.5) - math.lgamma(half) - math.log(2 * half * math.pi) / 2
        misfit = ((value - self.center) / self.spread).square() / _TAIL_DEGREES
        in_slab = (self.probability / self.spread).log() + constant - (half + 0.5) * misfit.log1p()
        return in_slab.where(value != 0, (-self.probability).log1p()).sum(-1)


def _gathered(marks: Tensor) -> tuple[Tensor, Tensor]:
    """The indices of the ones in each row (chain, ·), padded to one width, and which are real."""
    columns = torch.arange(marks.shape[1], device=marks.device)
    width = all_or_true(columns < marks.sum(1).max().clamp(min=1))
    marks, places = marks.sort(dim=1, descending=True, stable=True)
    return places[:, width], marks[:, width]


class ProposalFit:
    """The fit to the sites that `members` (chain, n) marks."""

    def __init__(self, parts: Parts, members: Tensor) -> None:
        self._parts, data = parts, parts.data
        self._members, terms = members.double(), data.design.shape[1]
        sites, is_member = _gathered(self._members)
        self._seen = data.seen[sites] * is_member[..., None]
        self._size = self._seen.mean(2).sum(1, keepdim=True)
        # These two are (chain, m, term, site) and (chain, m, site, 1), and zero outside the region.
        self._design = data.design[sites].mul_(self._seen[:, :, None]).transpose(1, 3).contiguous()
        values = pick(data.values.expand(len(members), -1, -1), sites) * self._seen
        self._values = values.mT.contiguous()[..., None]
        ridge = _RIDGE * torch.eye(terms, dtype=values.dtype, device=values.device)
        covariance = inverse_of(cholesky(self._design @ self._design.mT + ridge))
        self._estimate = data.analyze((covariance @ (self._design @ self._values))[..., 0].mT)
        self._freedom = (self._size - terms).clamp(min=0)
        self._total, self._local = self._variances(data.analyze(self._residuals(self._estimate)))
        by_wavelet = data.wavelets.square() @ covariance[..., 1:, 1:].flatten(2)
        by_wavelet = by_wavelet.view(*self._total.shape, terms - 1, terms - 1)
        self._covariance = by_wavelet * self._total[..., None, None]
        log_scale = (self._local / parts.variation.typical).log().mean(1, keepdim=True)
        self._scale = parts.scale_prior.unless_fixed(log_scale.exp())

    def best(self) -> Region:
        variance = self._covariance.diagonal(dim1=2, dim2=3).mT
        slopes = self._shrunk(self._estimate[:, 1:], variance, slice(1, None))
        slopes_mean = slopes.center * (slopes.probability > 0.5)
        intercept = self._intercept_given(slopes_mean)
        intercept_mean = intercept.center * (intercept.probability > 0.5)
        return Region(torch.cat([intercept_mean[:, None], slopes_mean], 1), self._scale)

    def propose(self, fresh: Tensor, given: Region, generator: Generator) -> tuple[Region, Tensor]:
        """A draw in the chains that are `fresh` (chain, 1), else `given`; and its log density."""
        factor, centers = cholesky(self._covariance), self._estimate[:, 1:].mT
        slopes, log_density = given.effects[:, 1:].clone(), torch.zeros_like(self._size[:, 0])
        # Each covariate's coefficients are drawn conditionally on those of the earlier ones.
        for index in range(slopes.shape[1]):
            center, spread = centers[..., index], factor[..., index, index]
            proposal = self._shrunk(center, spread.square(), index + 1)
            slopes[:, index] = value = proposal.draw(generator).where(fresh, slopes[:, index])
            log_density += proposal.log_density(value)
            centers = centers + factor[..., index] * ((value - center) / spread)[..., None]
        proposal = self._intercept_given(slopes)
        intercept = proposal.draw(generator).where(fresh, given.effects[:, 0])
        log_density += proposal.log_density(intercept)

        prior, one = self._parts.scale_prior, torch.ones_like(self._scale)
        spread = 0.15 + (self._parts.data.m * self._size.clamp(min=1, max=6) / 2).rsqrt()
        # The variate is 1 + log(σ² / estimate): with an inclusion probability of 1, it is never 0.
        proposal = _SpikeAndT(one, one, spread)
        scale = (self._scale * (proposal.draw(generator) - 1).exp()).where(fresh, given.scale)
        of_scale = proposal.log_density((scale / self._scale).log() + 1) - scale[:, 0].log()
        region = Region(torch.cat([intercept[:, None], slopes], 1), prior.unless_fixed(scale))
        return region, log_density + of_scale.masked_fill(prior.is_fixed, 0)

    def _residuals(self, effects: Tensor) -> Tensor:
        """(chain, site, m) as curves."""
        functions = self._parts.data.synthesize(effects).mT.contiguous()
        return (self._values[..., 0] - (functions[:, :, None] @ self._design)[:, :, 0]).mT

    def _variances(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """(chain, m) of the residuals, and half that of their differences between neighbours."""
        prior, (first, second) = self._parts.variation.typical, self._parts.voronoi.sites.ends
        inner, is_inner = _gathered(self._members[:, first] * self._members[:, second])
        row = (self._members.cumsum(1).long() - 1).clamp(min=0)
        one, other = (pick(residuals, row.gather(1, end[inner])) for end in (first, second))
        steps = (is_inner[:, None] @ (one - other).square_())[:, 0]
        pairs = 2 * is_inner.sum(1, keepdim=True)
        sums = residuals.square().sum(1), steps * self._size / pairs.clamp(min=1)
        # Two pseudo-observations from the prior keep the variance positive among identical curves.
        level = ((sums[1] / prior).sum(1, keepdim=True) + 2) / (self._freedom * len(prior) + 2)
        total, local = ((part + 2 * level * prior) / (self._freedom + 2) for part in sums)
        return total, local

    def _intercept_given(self, slopes: Tensor) -> _SpikeAndT:
        data = self._parts.data
        without = torch.cat([torch.zeros_like(self._estimate[:, :1]), slopes], 1)
        mean = data.analyze(self._residuals(without).sum(1) / self._seen.sum(1).clamp(min=1))
        # The effective sample size falls as sites resemble their neighbours.
        effective = self._size * (self._local / self._total).clamp(max=1).square()
        return self._shrunk(mean, self._total / effective.clamp(min=1), 0)

    def _shrunk(self, estimate: Tensor, variance: Tensor, term: int | slice) -> _SpikeAndT:
        """The spike-and-slab posterior for estimates (chain, ..., m), with π and λ by EM."""
        prior = self._parts.effect_prior
        scale = self._scale.view(-1, *[1] * (estimate.dim() - 1))
        typical = scale * prior.units[term] * prior.slab.rate / prior.slab.shape
        probability = (estimate.square() > 6 * variance).double()
        for _ in range(_FITTING_ROUNDS):
            counts = probability @ prior.in_level
            energy = (probability * estimate.square()) @ prior.in_level
            slab = ((energy + 2 * typical) / (counts + 2))[..., prior.levels]
            log_odds = ((counts + 0.5) / (prior.level_sizes - counts + 1)).log()[..., prior.levels]
            kept = slab / (slab + variance)
            log_factor = (kept * estimate.square() / variance - (slab / variance).log1p()) / 2
            probability = (log_odds + log_factor).sigmoid()
        probability = probability.clamp(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        return _SpikeAndT(probability, kept * estimate, (kept * variance).sqrt())

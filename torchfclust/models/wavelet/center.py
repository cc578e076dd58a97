"""Cluster means that allow for the centre having been estimated from the curves.

The sampler shrinks the clusters towards the sample mean curve as if that were known. It hardly
matters to the partition, but most of a mean curve's error is the error of that centre. So for
bands the means are drawn again, given a draw's partition and variances, from

    mean_kt = center_t + deviation_kt,     center_t flat,     deviation_kt spike-and-slab.

A spike at exactly zero would give no width to differences too small to be included, so each
level's spike has a width of its own, which is drawn too.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.bases import Basis
from torchfclust.kernels import SpikeSlab

# A spike's variance, over that of a typical cluster's sample mean. Zero has half of the prior.
_SPIKE_WIDTHS = (0.0, 0.25, 1.0, 4.0)


class Observed(NamedTuple):
    """The number and the sum of each slot's observed values at each point: (chain, slot, m)."""

    counts: Tensor
    sums: Tensor


class _Center(NamedTuple):
    """The centre's normal posterior and the log marginal likelihood, each (chain, 1, m)."""

    mean: Tensor
    precision: Tensor
    log_marginal: Tensor


def draw_means(
    prior: SpikeSlab, statistics: Tensor, variance: Tensor, generator: Generator
) -> Tensor:
    """(chain, slot, m) for complete curves: the spikes, indicators, centre and deviations."""
    slab = prior.slab_by_coefficient[:, None]
    sums, counts = statistics[..., : slab.shape[-1]], statistics[..., -1:]
    averages = sums / counts.clamp(min=1)

    def center_given(scale: Tensor) -> _Center:
        inflation = 1 + counts * scale
        weights = counts / (variance * inflation)
        precision = weights.sum(1, keepdim=True)
        mean = (weights * averages).sum(1, keepdim=True) / precision
        misfit = (weights * (averages - mean).square() + inflation.log()).sum(1, keepdim=True)
        return _Center(mean, precision, -(misfit + precision.log()) / 2)

    typical_count = counts.sum(1, keepdim=True) / (counts > 0).sum(1, keepdim=True)
    spikes = [torch.minimum(width / typical_count, slab) for width in _SPIKE_WIDTHS]
    log_odds = prior.levels.look_up(prior.inclusion_log_odds)[:, None]
    on = logsigmoid(log_odds) + center_given(slab).log_marginal
    off = logsigmoid(-log_odds) + torch.cat([center_given(s).log_marginal for s in spikes], 1)
    by_level = prior.levels.total(torch.logaddexp(on, off))
    by_level[:, 0] += math.log(len(spikes) - 1)
    chosen = prior.levels.look_up(random.categorical(by_level, generator, dim=1))[:, None]
    included = random.bernoulli(on - off.gather(1, chosen), generator)
    scale = torch.where(included, slab, torch.cat(spikes, 1).gather(1, chosen))

    mean, precision, _ = center_given(scale)
    center = mean + precision.rsqrt() * random.normal(mean.shape, mean, generator)
    uncertainty = scale / (1 + counts * scale)
    noise = (uncertainty * variance).sqrt() * random.normal(sums.shape, sums, generator)
    return center + uncertainty * (sums - counts * center) + noise


def redraw_center(
    means: Tensor, variance: Tensor, observed: Observed, basis: Basis, generator: Generator
) -> Tensor:
    """A Gibbs step for the centre from the observed points alone: mean curves (chain, slot, m).

    The imputed points came from the old centre, so they only repeat it.
    """
    curves, weights = basis.synthesize(means), 1 / variance.mean(-1, keepdim=True)
    noise = basis.synthesize(variance.sqrt() * random.normal(means.shape, means, generator))
    residuals = observed.sums - observed.counts * curves + observed.counts.sqrt() * noise
    precision = (weights * observed.counts).sum(1, keepdim=True)
    shift = (weights * residuals).sum(1, keepdim=True) / precision
    return curves + shift.where(precision > 0, 0)


def unobserved_variance(observed: Observed, variance: Tensor, center: Tensor) -> Tensor:
    """(chain, slot, m) the variance to add to a mean curve where its cluster has no observation.

    The centre there is other curves' mean, which tells nothing of how this cluster differs from
    them. It is taken to differ as much as it does elsewhere. Where there is no such comparison,
    it may also vary as much as the `center` (m,) does from point to point.
    """
    counts, sums = observed
    other_counts, other_sums = (part.sum(1, keepdim=True) - part for part in observed)
    shared = (counts > 0) & (other_counts > 0)
    differences = (sums / counts - other_sums / other_counts).where(shared, 0)
    compared = shared.sum(-1, keepdim=True)
    distance = differences.square().sum(-1, keepdim=True) / compared.clamp(min=1)
    is_blind = (other_counts == 0) | (compared == 0)
    total = variance.mean(-1, keepdim=True) + distance + is_blind * center.var(correction=0)
    return torch.where((counts == 0) & (counts > 0).any(-1, keepdim=True), total, 0)

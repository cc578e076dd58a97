"""A new cluster's density under shared noise, with the indicators and slab scales summed out.

A draw includes only the coefficients in which the fitted curves differ. A new curve may differ in
others, and a refit would then include those, and widen their level's slab. With a variance of its
own, a new cluster takes up such a difference as noise; with a shared one it cannot.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchfclust.interface import State
from torchfclust.kernels import SharedNoise
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.priors import inverse_gamma_log_density

# A slab scale is summed over these multiples of the drawn one, which are evenly spaced in the log.
_MULTIPLES = (1 / 8, 1.0, 8.0, 64.0)


def log_gain(
    family: SharedNoise, slab: ScalePrior, state: State, residuals: Tensor, inflation: Tensor
) -> Tensor:
    """(chain, new) the log of the summed density over the density under the draw's own values.

    Args:
        residuals: (chain, new, m) the new curves' coefficients less their prior mean.
        inflation: (chain, 1, m) their variance over the noise's, under the draw.
    """
    prior, levels = family.prior, family.prior.levels
    prior_odds = levels.look_up(prior.inclusion_log_odds)
    spike = inflation - (state["included"] * prior.slab_by_coefficient)[:, None]
    misfit = residuals.square() / (2 * family.variance)

    def log_density(factor: Tensor, log_prior: Tensor | float = 0.0) -> Tensor:
        return torch.addcdiv(log_prior - factor.log() / 2, misfit, factor, value=-1)

    # Level 0 is always included, and offsets change what its slab scale means.
    is_fixed = slab.is_fixed | (torch.arange(len(slab.is_fixed)) == 0)
    log_weights, by_level = [], []
    for multiple in _MULTIPLES:
        scaled = replace(prior, slab_scale=multiple * prior.slab_scale)
        factors = replace(family, prior=scaled).log_bayes_factors(
            state["statistics"], family.variance
        )
        on, off = logsigmoid(prior_odds) + factors, logsigmoid(-prior_odds)
        either = torch.logaddexp(on, off)
        log_prior = inverse_gamma_log_density(scaled.slab_scale, slab.shape, slab.rate)
        weight = levels.total(either) + log_prior + scaled.slab_scale.log()
        log_weights.append(weight.masked_fill(is_fixed & (multiple != 1), -torch.inf))
        wide = spike + scaled.slab_by_coefficient[:, None]
        new = log_density(wide, (on - either)[:, None]), log_density(spike, (off - either)[:, None])
        by_level.append(levels.total(torch.logaddexp(*new)))
    joint = torch.stack(log_weights).log_softmax(0)[:, :, None] + torch.stack(by_level)
    return joint.logsumexp(0).sum(-1) - log_density(inflation).sum(-1)

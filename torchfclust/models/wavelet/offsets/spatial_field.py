"""An offset from a Gaussian process over the curves' places (Ray and Mallick 2006, section 6.7).

    field ~ N(0, field_variance · exp(−3 distance / field_range))     α, τ², 3 / ρ

The state holds "field" (chain, n, part), and the two settings as (chain, 1).
"""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import Calibration, Moves, State
from torchfclust.kernels.allocation.labels import allocate_by_likelihood
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.linalg import cholesky, deviance, inverse_of, solve_lower, solve_transposed
from torchfclust.kernels.metropolis import accepts, select
from torchfclust.kernels.pairs import same_cluster
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.models.wavelet.offsets.mean_levels import MeanLevels

# Keeps a matrix positive definite where two curves share a place.
_JITTER = 1e-6
# A step's size is log-uniform between these, so that no data set needs it tuned.
_LOG_STEPS = (-3.0, 0.7)


class SpatialField:
    def __init__(self, calibration: Calibration, distances: Tensor, parts: int) -> None:
        self._variance_prior = ScalePrior.read(calibration, "field", distances.device)
        self._range_prior = ScalePrior.read(calibration, "range", distances.device)
        self._distances, self._parts = distances, parts

    def relabel(
        self,
        state: State,
        levels: MeanLevels,
        log_weights: Tensor,
        shape_fit: Tensor,
        generator: Generator,
    ) -> State:
        """Draw the labels and the field together, since a label given the field would seldom move.

        With the field's precision Q and a diagonal D that dominates it, an auxiliary draw from
        N((D − Q) field, D − Q) makes the places independent (Martens and Sutskever 2010).

        Args:
            shape_fit: (chain, slot, n) the log likelihood of all but the mean levels.
        """
        precision = inverse_of(cholesky(self._covariance(state)))
        diagonal = precision.abs().sum(-1, keepdim=True) * (1 + _JITTER)
        slack, field = _add_to_diagonal(precision.neg_(), diagonal[..., 0]), state["field"]
        pull = slack @ field + cholesky(slack) @ random.normal(field.shape, field, generator)

        observations, noise = levels.residuals + field, levels.noise * levels.inflation
        errors = (observations - pull / diagonal)[:, None] - levels.means[:, :, None]
        variance = noise[:, :, None] + 1 / diagonal[:, None]
        log_likelihood = shape_fit - (errors.square() / variance + variance.log()).sum(-1) / 2
        labels = allocate_by_likelihood(levels.labels, log_weights, log_likelihood, generator)

        noise_precision = 1 / pick(noise, labels)
        pull += noise_precision * (observations - pick(levels.means, labels))
        spread = (diagonal + noise_precision).rsqrt()
        field = (pull * spread + random.normal(field.shape, field, generator)) * spread
        return {"labels": labels, "field": field}

    def draw(self, state: State, levels: MeanLevels, generator: Generator) -> tuple[State, Moves]:
        """The variance and range with the field integrated out, then the field.

        The clusters' mean levels are integrated out throughout.
        """
        observations, labels = (levels.residuals + state["field"]).mT, levels.labels
        noise = pick(levels.noise, labels).mT
        # The covariance of all but the field: the clusters' means, and the errors.
        mean_variance = noise * levels.slab_scale
        others = same_cluster(labels, noise.dtype)[:, None] * mean_variance[..., None]
        _add_to_diagonal(others, noise * levels.inflation)

        def log_target(settings: State) -> tuple[Tensor, Tensor, Tensor]:
            covariance = self._covariance(settings)
            factor = cholesky(covariance[:, None] + others)
            jacobian = (settings["field_variance"] * settings["field_range"]).log()[:, 0]
            fit = -deviance(factor, observations).sum(1) / 2
            return self._log_prior(settings) + jacobian + fit, covariance, factor

        proposed = self._propose(state, generator)
        (before, *old), (after, *new) = log_target(state), log_target(proposed)
        accepted = accepts(after - before, generator)[:, None]
        update = {name: select(accepted, value, state[name]) for name, value in proposed.items()}
        covariance, factor = (select(accepted, *pair) for pair in zip(new, old, strict=True))

        # A draw from the prior, corrected by its misfit (Matheron's rule).
        field = self._from_prior(covariance, generator)
        misfit = observations - (field + _simulate_others(levels, generator)).mT
        field += covariance @ solve_transposed(factor, solve_lower(factor, misfit)).mT
        return update | {"field": field}, {"field": (accepted, torch.ones_like(accepted))}

    def typical(self, chains: int) -> State:
        return {
            "field_variance": self._variance_prior.typical(chains),
            "field_range": self._range_prior.typical(chains),
            "field": self._distances.new_zeros(chains, len(self._distances), self._parts),
        }

    def simulate(self, chains: int, generator: Generator) -> State:
        state = {
            "field_variance": self._variance_prior.simulate(chains, generator),
            "field_range": self._range_prior.simulate(chains, generator),
        }
        return state | {"field": self._from_prior(self._covariance(state), generator)}

    def log_density(self, state: State) -> Tensor:
        factor = cholesky(self._covariance(state))[:, None]
        misfit = deviance(factor, state["field"].mT)
        return self._log_prior(state) - misfit.sum(1) / 2

    def _covariance(self, state: State) -> Tensor:
        exponent = self._distances * (-3 / state["field_range"][..., None])
        correlation = _add_to_diagonal(exponent.clamp_(min=-80).exp_(), _JITTER)
        return correlation.mul_(state["field_variance"][..., None])

    def _from_prior(self, covariance: Tensor, generator: Generator) -> Tensor:
        shape = (*covariance.shape[:2], self._parts)
        return cholesky(covariance) @ random.normal(shape, covariance, generator)

    def _log_prior(self, state: State) -> Tensor:
        variance = self._variance_prior.log_density(state["field_variance"])
        return variance + self._range_prior.log_density(state["field_range"])

    def _propose(self, state: State, generator: Generator) -> State:
        """The data determine variance / range far better than either, so one step moves both."""
        like, (low, high) = state["field_range"], _LOG_STEPS
        size = (low + (high - low) * random.uniform((2, *like.shape), like, generator)).exp()
        both, alone = size * random.normal(size.shape, like, generator)
        variance = state["field_variance"] * (both + alone / 2).exp()
        return {
            "field_variance": self._variance_prior.unless_fixed(variance),
            "field_range": self._range_prior.unless_fixed(like * both.exp()),
        }


def _add_to_diagonal(matrix: Tensor, values: Tensor | float) -> Tensor:
    """In place, since each new (chain, n, n) table costs more than the arithmetic on it."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(values)
    return matrix


def _simulate_others(levels: MeanLevels, generator: Generator) -> Tensor:
    """(chain, n, part) the clusters' mean levels and the errors, from their priors."""
    means = random.normal(levels.means.shape, levels.means, generator) * levels.slab_scale.sqrt()
    errors = random.normal(levels.residuals.shape, means, generator) * levels.inflation.sqrt()
    return (pick(means, levels.labels) + errors) * pick(levels.noise, levels.labels).sqrt()

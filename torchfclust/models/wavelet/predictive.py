"""The density of new curves, partly observed ones too, under one draw of the wavelet mixture.

The cluster means are integrated out: a small cluster's sampled mean is too noisy to score against.
That leaves a normal density with independent coefficients for each cluster. A new cluster has no
sampled variance, so that is integrated out as well; under shared noise, its indicators are.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust.bases import Basis
from torchfclust.errors import InputError, notify
from torchfclust.interface import State
from torchfclust.kernels import ClusterNoise, CoefficientNoise, SharedNoise
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.families.nig import LOG_TWO_PI, SpikeSlabFamily
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.models.wavelet import indicators
from torchfclust.models.wavelet.gaps import ColoredGaps

_REFILLING_ROUNDS = 5


class Predictive(NamedTuple):
    """`means` and `inflation`, by which the noise's `variance` grows, are (chain, slot + 1, m).

    The last slot is a new cluster.
    """

    family: SpikeSlabFamily
    means: Tensor
    inflation: Tensor
    variance: Tensor

    @classmethod
    def of(cls, family: SpikeSlabFamily, state: State, center_variance: float) -> "Predictive":
        """`center_variance` is that of the estimated centre, over the noise's."""
        statistics = torch.nn.functional.pad(state["statistics"], (0, 0, 0, 1))
        by_level = family.prior.mean_variance(statistics[..., -1])
        uncertainty = family.prior.levels.spread(by_level) * state["included"][:, None]
        means = uncertainty * statistics[..., : uncertainty.shape[-1]]
        from_center = (1 - uncertainty * statistics[..., -1:]).square() * center_variance
        return cls(family, means, 1 + uncertainty + from_center, state["variance"])

    def log_likelihoods(self, curves: "NewCurves", state: State, slab: ScalePrior) -> Tensor:
        """(chain, slot + 1, new), where `slab` is the prior of the state's slab scales."""
        family, means, inflation, variance = self
        known = curves.log_density(*curves.fit(means[:, :-1], inflation[:, :-1] * variance))
        prior_mean, prior_inflation = means[:, -1:], inflation[:, -1:]
        if isinstance(family, SharedNoise):
            new = curves.log_density(*curves.fit(prior_mean, prior_inflation * variance))
            residuals = curves.completed(prior_mean, prior_inflation) - prior_mean
            new += indicators.log_gain(family, slab, state, residuals, prior_inflation)[:, None]
        elif isinstance(family, ClusterNoise):
            squares, volume = curves.fit(prior_mean, prior_inflation)
            new = family.integrate_variance(curves.observed / 2, squares / 2) - volume / 2
        else:
            assert isinstance(family, CoefficientNoise)
            new = _student_log_density(family, curves, prior_mean, prior_inflation)
        return torch.cat([known, new], 1)

    def draw_missing(
        self, curves: "NewCurves", slots: Tensor, atoms: tuple[Tensor, Tensor], generator: Generator
    ) -> Tensor:
        """The missing points (chain, q) of curves that join these slots (chain, new).

        `atoms` are the mean and variance of a new curve in each slot but the last.
        """
        if curves.gaps is None:
            raise InputError("the gaps are too long for bands: at most 2,048 points in a curve")
        rows, last = curves.incomplete, self.means.shape[1] - 1
        slots = slots[:, rows]
        is_new, known = slots[..., None] == last, slots.clamp(max=last - 1)
        new_variance = self._new_variance(curves, generator) * self.inflation[:, -1:]
        means = torch.where(is_new, self.means[:, -1:], pick(atoms[0], known))
        variance = torch.where(is_new, new_variance, pick(atoms[1], known))
        own = torch.arange(len(rows)).expand_as(slots)
        shifts = curves.gaps.draw_shifts(curves.coefficients[rows], own, means, variance, generator)
        return curves.stand_ins + shifts

    def _new_variance(self, curves: "NewCurves", generator: Generator) -> Tensor:
        """(chain, g, 1 or m) for a curve alone in a new cluster. One variance is drawn given the
        curve's observed points, but variances by coefficient are drawn from their prior."""
        if isinstance(self.family, SharedNoise):
            return self.variance
        squares = curves.fit(self.means[:, -1:], self.inflation[:, -1:])[0].mT
        update = torch.stack([curves.observed[:, None].expand_as(squares), squares]) / 2
        is_informed = isinstance(self.family, ClusterNoise)
        half_count, half_squares = update[:, :, curves.incomplete] * is_informed
        return self.family.draw_variance((half_count, half_squares), generator)


class NewCurves:
    """New curves (new, m), which `prepare` standardises and gives a stand-in for each gap."""

    def __init__(self, basis: Basis, values: Tensor, prepare: Callable[[Tensor], Tensor]) -> None:
        filled, missing = prepare(values), values.isnan()
        self.coefficients = basis.analyze(filled)
        self._powers = torch.cat([self.coefficients.square(), self.coefficients], 1)
        self.observed = (~missing).sum(1).double()
        self.incomplete = missing.any(1).nonzero()[:, 0]
        self._basis, self._filled, self._missing = basis, filled, missing
        self.stand_ins, self.gaps = filled[missing], None
        if len(self.incomplete) and ColoredGaps.is_affordable(missing):
            self.gaps = ColoredGaps(missing[self.incomplete], basis.analyze, filled.device)
        elif len(self.incomplete):
            notify("the gaps are too long to integrate out exactly; predictions are approximate")

    def log_density(self, squares: Tensor, volume: Tensor) -> Tensor:
        return -(squares + volume + self.observed * LOG_TWO_PI) / 2

    def fit(self, means: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The observed points' squared distance from each slot (chain, slot, m), and the log
        determinant of their covariance: both (chain, slot, new)."""
        precision = 1 / variance
        squares = (precision * means.square()).sum(-1, keepdim=True)
        squares = squares + torch.cat([precision, -2 * precision * means], -1) @ self._powers.T
        volume = variance.log().sum(-1, keepdim=True).expand_as(squares)
        volume = volume.clone() if len(self.incomplete) else volume
        for slot in range(means.shape[1] if len(self.incomplete) else 0):
            own = slice(slot, slot + 1)
            fit = self._fit_incomplete(means[:, own], variance[:, own])
            squares[:, slot, self.incomplete], volume[:, slot, self.incomplete] = fit
        return squares, volume

    def completed(self, mean: Tensor, variance: Tensor) -> Tensor:
        """All the coefficients (chain, new, m), with each gap at its mean under one normal density
        (chain, 1, m)."""
        coefficients, rows = self.coefficients.expand(len(mean), -1, -1), self.incomplete
        if self.gaps is None:
            return coefficients
        labels = rows.new_zeros(len(mean), len(rows))
        return coefficients.index_copy(1, rows, self.refilled(labels, mean, variance))

    def refilled(self, labels: Tensor, means: Tensor, variance: Tensor) -> Tensor:
        """The incomplete curves' coefficients (chain, g, m), with each gap at its mean under the
        normal density that its label picks."""
        assert self.gaps is not None
        points, missing = self.coefficients[self.incomplete], self._missing[self.incomplete]
        shifts = self.gaps.draw_shifts(points, labels, means, variance, None)
        in_place = shifts.new_zeros(len(labels), *missing.shape).masked_scatter_(missing, shifts)
        return points + self._basis.analyze(in_place)

    def _fit_incomplete(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.incomplete
        if self.gaps is not None:
            labels = rows.new_zeros(len(mean), len(rows))
            return self.gaps.observed_fit(self.coefficients[rows], labels, mean, variance)
        # As if the noise were white, at its average variance.
        residual = (self._filled[rows] - self._basis.synthesize(mean)) * ~self._missing[rows]
        white = variance.mean(-1)
        return residual.square().sum(-1) / white, self.observed[rows] * white.log()


def _student_log_density(
    family: CoefficientNoise, curves: NewCurves, mean: Tensor, inflation: Tensor
) -> Tensor:
    """(chain, 1, new), exact for complete curves.

    Gaps cannot be integrated out of a product of Student densities, so they are integrated out of
    the normal density that is tangent to it where the gaps are likeliest.
    """

    def student(points: Tensor) -> Tensor:
        half, half_squares = inflation.new_tensor(0.5), (points - mean).square() / (2 * inflation)
        return (family.integrate_variance(half, half_squares) - inflation.log() / 2).sum(-1)

    def tangent_variance(points: Tensor) -> Tensor:
        return (inflation * family.rate + (points - mean).square() / 2) / (family.shape + 0.5)

    result = student(curves.coefficients) * curves.observed / inflation.shape[-1]
    if curves.gaps is not None:
        rows = curves.incomplete
        points, own = curves.coefficients[rows], torch.arange(len(rows)).expand(len(inflation), -1)
        means = mean.expand(-1, len(rows), -1)
        for _ in range(_REFILLING_ROUNDS):
            points = curves.refilled(own, means, tangent_variance(points))
        variance = tangent_variance(points)
        squares, volume = curves.gaps.observed_fit(points, own, means, variance)
        partial = -(squares + volume + curves.observed[rows] * LOG_TWO_PI) / 2
        whole = -((points - mean).square() / variance + variance.log() + LOG_TWO_PI).sum(-1) / 2
        result[:, rows] = student(points) + partial - whole
    return result[:, None]

"""The wavelet mixture's likelihood as a loss, for training scripts."""

from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchfclust import kernels
from torchfclust.bases import WaveletBasis
from torchfclust.bases.lattice import angles_of_filter, filter_from_angles
from torchfclust.bases.wavelet import low_pass_filter
from torchfclust.checks import flag, one_of, positive_number, whole_number
from torchfclust.data import Curves
from torchfclust.errors import InputError
from torchfclust.kernels.allocation.slots import indicator
from torchfclust.kernels.families.nig import SpikeSlabFamily
from torchfclust.models.wavelet.model import WaveletMixture
from torchfclust.models.wavelet.settings import FAMILIES
from torchfclust.priors import InverseGamma

_NOISE_PRIOR = InverseGamma(2.0, 1.0)


class WaveletLikelihood(nn.Module):
    """Differentiable in the curves and in its parameters, with the clusters' own integrated out.

    The arguments are where the parameters start, and mean what they do in `WaveletMixture`. The
    parameters are `log_slab_scale` (level,), `log_noise_shape`, `log_noise_rate`,
    `log_concentration` and, with `learn_wavelet`, `angles`. Curves are complete, (n, length), and
    taken as they are: cluster means shrink towards zero. The arithmetic is in float64.

    Every method takes labels (n,) or (chain, n). `included`, (length,) or (chain, length), is γ,
    or any weight between 0 and 1 on each coefficient's slab scale; by default it is all ones.
    """

    angles: Tensor

    def __init__(
        self,
        length: int,
        wavelet: Any = "sym8",
        *,
        learn_wavelet: bool = False,
        noise: str = "cluster",
        slab_scale: float = 10.0,
        noise_prior: InverseGamma = _NOISE_PRIOR,
        concentration: float = 1.0,
    ) -> None:
        super().__init__()
        self.noise = one_of("noise", noise, FAMILIES)
        self._basis, self._taps = WaveletBasis(length, wavelet), low_pass_filter(wavelet)
        self._slots = 0
        self._learns_wavelet = flag("learn_wavelet", learn_wavelet)
        if learn_wavelet:
            if len(self._taps) == 2:
                raise InputError("haar is the only wavelet of two taps: learn from a longer one")
            self.angles = nn.Parameter(angles_of_filter(self._taps))
        if not isinstance(noise_prior, InverseGamma):
            raise InputError(f"noise_prior must be an InverseGamma, not {noise_prior!r}")
        levels = len(self._basis.level_sizes)
        self.log_slab_scale = _log_parameter([positive_number("slab_scale", slab_scale)] * levels)
        self.log_noise_shape = _log_parameter(noise_prior.shape)
        self.log_noise_rate = _log_parameter(noise_prior.rate)
        self.log_concentration = _log_parameter(positive_number("concentration", concentration))

    def low_pass(self) -> Tensor:
        """The wavelet's filter, which is orthonormal whatever the angles."""
        return filter_from_angles(self.angles.double()) if self._learns_wavelet else self._taps

    def forward(self, curves: Tensor, labels: Tensor, included: Tensor | None = None) -> Tensor:
        """The log marginal likelihood of the curves given the partition: () or (chain,)."""
        statistics = self._statistics(self._analyze(curves), labels)
        family = self._family(statistics, included)
        every = torch.ones_like(statistics[:, 0, : self._basis.length])
        update = family.variance_posterior(statistics, every)
        total = family.log_marginal_given(statistics[..., -1], every, update)
        return total.view(labels.shape[:-1])

    def log_predictive(
        self, new: Tensor, curves: Tensor, labels: Tensor, included: Tensor | None = None
    ) -> Tensor:
        """The log density of each new curve given the others' partition: (new,) or (chain, new)."""
        statistics = self._statistics(self._analyze(curves), labels)
        family, counts = self._family(statistics, included), statistics[..., -1]
        sums = statistics[..., : self._basis.length]
        every = torch.ones_like(sums[:, 0])
        half_count, half_squares = family.variance_posterior(statistics, every)
        updated = replace(family, shape=family.shape + half_count, rate=family.rate + half_squares)

        # The axes are (new, chain, slot, coefficient).
        uncertainty = family.prior.mean_variance(counts)
        residuals = self._analyze(new)[:, None, None] - uncertainty * sums
        squares = residuals.square() / (1 + uncertainty)
        points = squares.new_ones(())
        if self.noise != "coefficient":
            points, squares = points * squares.shape[-1], squares.sum(-1, keepdim=True)
        fit = updated.integrate_variance(points / 2, squares / 2).sum(-1)
        concentration = self.log_concentration.exp()
        seats = torch.cat([counts[:, :-1], concentration.expand(len(counts), 1)], 1)
        log_prior = (seats / (len(curves) + concentration)).clamp(min=1e-300).log()
        joint = fit - uncertainty.log1p().sum(-1) / 2 + log_prior
        by_chain = joint.masked_fill(seats == 0, -torch.inf).logsumexp(-1).T
        return by_chain.reshape(*labels.shape[:-1], -1)

    def model(self) -> WaveletMixture:
        """The same settings as a model, to `fit`."""
        shape, rate = self.log_noise_shape.exp().item(), self.log_noise_rate.exp().item()
        return WaveletMixture(
            noise=self.noise,
            wavelet=self.low_pass().tolist(),
            slab_scale=self.log_slab_scale.exp().tolist(),
            inclusion=1.0,
            noise_prior=InverseGamma(shape, rate),
            concentration=self.log_concentration.exp().item(),
            standardize=False,
        )

    @torch.no_grad()
    def sweep(
        self, curves: Tensor, labels: Tensor, generator: Generator, sweeps: int = 1
    ) -> Tensor:
        """The labels after some Gibbs sweeps of `model()`, on the curves' device."""
        data, model = Curves(self._checked(curves)), self.model()
        start = _compacted(labels, len(curves))
        sampler = model.bind(data, model.calibrate(data), curves.device, torch.float64)
        # The number of slots only grows: one that followed the labels down too would bias them.
        sampler.fewest_slots = max(sampler.fewest_slots, self._slots)
        state = sampler.init(start, generator)
        for _ in range(whole_number("sweeps", sweeps, 1)):
            state = sampler.adapt(sampler.step(state, generator)[0], generator, warming_up=False)
        self._slots = state["statistics"].shape[1]
        return state["labels"].view(labels.shape)

    def _checked(self, curves: Tensor) -> Tensor:
        if not isinstance(curves, Tensor) or curves.shape[1:] != (self._basis.length,):
            raise InputError(f"curves must be a tensor of shape (n, {self._basis.length})")
        if not curves.isfinite().all():
            raise InputError("curves must be finite here: a gap has no gradient")
        return curves.double()

    def _analyze(self, curves: Tensor) -> Tensor:
        basis = self._basis
        if self._learns_wavelet:
            basis = WaveletBasis(basis.length, self.low_pass())
        return basis.analyze(self._checked(curves))

    def _statistics(self, coefficients: Tensor, labels: Tensor) -> Tensor:
        """(chain, slot, feature), where the last slot is empty."""
        compact = _compacted(labels, len(coefficients)).to(coefficients.device)
        members = indicator(compact, int(compact.max()) + 2, coefficients.dtype)
        return members @ FAMILIES[self.noise].features(coefficients)

    def _family(self, statistics: Tensor, included: Tensor | None) -> SpikeSlabFamily:
        """Each coefficient is a level of its own, so that `included` can weigh it."""
        chains, length = len(statistics), self._basis.length
        slab = self.log_slab_scale.double().exp()[self._basis.levels].expand(chains, -1)
        if included is not None:
            if included.shape not in ((length,), (chains, length)):
                raise InputError(f"included must have shape ({length},) or ({chains}, {length})")
            slab = slab * included
        prior = kernels.SpikeSlab(_EachAlone(), slab, torch.full_like(slab, torch.inf))
        noise = self.log_noise_shape.double().exp(), self.log_noise_rate.double().exp()
        if self.noise == "shared":
            return kernels.SharedNoise(prior, *noise, variance=noise[1] / noise[0])
        return FAMILIES[self.noise](prior, *noise)


class _EachAlone(kernels.Levels):
    def __init__(self) -> None:
        """Each coefficient is its own level, which needs no (m, m) table of members."""

    def spread(self, by_level: Tensor) -> Tensor:
        return by_level.clone()

    def total(self, by_coefficient: Tensor) -> Tensor:
        return by_coefficient


def _compacted(labels: Tensor, n: int) -> Tensor:
    """(chain, n), numbered 0, 1, ... in each chain."""
    if not isinstance(labels, Tensor) or labels.ndim not in (1, 2) or labels.shape[-1] != n:
        raise InputError(f"labels must be a tensor of shape ({n},) or (chain, {n})")
    return torch.stack([row.unique(return_inverse=True)[1] for row in labels.view(-1, n)])


def _log_parameter(value: float | list[float]) -> nn.Parameter:
    return nn.Parameter(torch.tensor(value, dtype=torch.float64).log())

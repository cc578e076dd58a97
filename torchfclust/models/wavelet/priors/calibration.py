"""The wavelet mixture's priors as tensors, in standardised units."""

from typing import Any

import torch
from torch import Tensor

from torchfclust.data import Curves
from torchfclust.data.places import distances
from torchfclust.data.standardize import _SAME_CURVE
from torchfclust.errors import InputError
from torchfclust.interface import Calibration
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.models.wavelet.priors.empirical_bayes import fit_scaling_prior
from torchfclust.models.wavelet.priors.preliminary import PreliminaryFit
from torchfclust.models.wavelet.settings import Offsets, SpatialOffset, WaveletSettings
from torchfclust.priors import Beta, InverseGamma

# Ray and Mallick's diffuse prior, with mean 1 and variance 10.
_DIFFUSE_SCALING = InverseGamma(2.1, 1.1)
_SMALLEST = 1e-30


def calibrate(model: WaveletSettings, curves: Curves, fit: PreliminaryFit) -> Calibration:
    calibration = fit.units._asdict() | _noise(model, fit)
    calibration["dither"] = fit.noise.new_tensor(fit.dither)
    calibration |= _slab(model, fit).entries("slab") | _inclusion(model, len(fit.levels.sizes))
    if isinstance(model.offsets, Offsets):
        calibration |= _offsets(model.offsets, fit)
    if isinstance(model.spatial, SpatialOffset):
        calibration |= _field(model.spatial, fit, float(distances(curves).max()))
    return calibration


def _noise(model: WaveletSettings, fit: PreliminaryFit) -> Calibration:
    # A variance for each coefficient is estimated from few values, so its prior is stronger.
    shape, points = (2.0, 1) if model.noise == "coefficient" else (1.0, fit.squares.shape[1])
    if (fit.closest < _SAME_CURVE).any():
        # Copies have no scatter, and would pass for a cluster without noise. So the prior lends
        # each cluster the scatter of one ordinary curve.
        shape += points / 2
    rate, least = shape * fit.noise, fit.least_noise
    if model.noise_prior is not None:
        given = ScalePrior.of(model.noise_prior, InverseGamma(1, 1), float(fit.units.scale) ** 2)
        shape, rate = float(given.shape), given.rate
        least = min(least, float(rate) / shape)
    if len(fit.closest):
        # The posterior variance of a cluster made of the closest pair, the closest two, and so on.
        half_counts = torch.arange(1, len(fit.closest) + 1) * points / 2
        tightest = (rate.min() + half_counts * fit.closest) / (shape + half_counts)
        least = min(least, float(tightest.min()))
    return {
        "noise_shape": rate.new_tensor(shape),
        "noise_rate": rate,
        "sharpness": fit.largest_norm / least,
    }


def _slab(model: WaveletSettings, fit: PreliminaryFit) -> ScalePrior:
    energy = (fit.levels.total(fit.squares.mean(0)) / fit.levels.sizes).clamp(min=1).tolist()
    given = model.slab_scale
    settings: list[Any] = list(given) if isinstance(given, tuple) else [given] * len(energy)
    if len(settings) != len(energy):
        raise InputError(f"slab_scale has {len(settings)} values, for {len(energy)} levels")
    if besov := model.resolved_besov:
        means = _decay(besov.c1, besov.a, len(energy)).tolist()[1:]
        shape = besov.shape
        settings[1:] = [InverseGamma(shape, (shape - 1) * g) if shape else g for g in means]
    if model.scaling == "empirical":
        settings[0] = fit_scaling_prior(fit.squares[:, fit.levels.level_of == 0])
    elif model.scaling is not None:
        settings[0] = _DIFFUSE_SCALING if isinstance(model.scaling, str) else model.scaling
    by_level = map(ScalePrior.of, settings, (InverseGamma(1, rate) for rate in energy))
    return ScalePrior(*map(torch.cat, zip(*by_level, strict=True)))


def _inclusion(model: WaveletSettings, levels: int) -> Calibration:
    """Each level's probability, fixed or to start from. Level 0 is always included."""
    given = model.inclusion
    is_learned = isinstance(given, Beta) and not model.besov
    if besov := model.resolved_besov:
        probability = _decay(besov.c2, besov.b, levels).clamp(max=1)
    else:
        typical = given.a / (given.a + given.b) if isinstance(given, Beta) else given
        probability = torch.full((levels,), typical, dtype=torch.float64)
    probability[0] = 1
    return {
        "inclusion_log_odds": probability.logit(),
        "inclusion_is_learned": (torch.arange(levels) > 0) & is_learned,
    }


def _decay(constant: float | None, rate: float | None, levels: int) -> Tensor:
    """(level,) constant · 2^(−rate · level), for Besov constants that `resolve` has filled in."""
    assert constant is not None
    assert rate is not None
    return (constant * 2 ** (-rate * torch.arange(levels).double())).clamp(min=_SMALLEST)


def _offsets(offsets: Offsets, fit: PreliminaryFit) -> Calibration:
    own = InverseGamma(1, _mean_level_variance(fit) / float(fit.noise[0]))
    common = InverseGamma(1, max(float(fit.mean_levels.square().mean()), 1))
    background = ScalePrior.of(offsets.background, common, float(fit.units.scale) ** 2)
    return ScalePrior.of(offsets.scale, own).entries("offset") | background.entries("background")


def _field(spatial: SpatialOffset, fit: PreliminaryFit, farthest: float) -> Calibration:
    if not farthest:
        raise InputError("a spatial offset needs more than one place, but all coords are equal")
    usual = InverseGamma(1, _mean_level_variance(fit))
    variance = ScalePrior.of(spatial.variance, usual, float(fit.units.scale) ** 2)
    reach = ScalePrior.of(spatial.range, InverseGamma(2, farthest / 2))
    return variance.entries("field") | reach.entries("range")


def _mean_level_variance(fit: PreliminaryFit) -> float:
    from_noise = float(fit.noise[0]) / fit.squares.shape[1]
    return max(float(fit.mean_levels.var(0, correction=0).mean()), from_noise)

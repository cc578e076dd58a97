"""The wavelet mixture's priors as tensors, in standardised units."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchfclust.data import Curves
from torchfclust.data.places import distances
from torchfclust.errors import InputError
from torchfclust.interface import Calibration
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.models.wavelet.options import Offsets, SpatialOffset
from torchfclust.models.wavelet.priors.empirical_bayes import fit_scaling_prior
from torchfclust.models.wavelet.priors.preliminary import PreliminaryFit
from torchfclust.priors import Beta, InverseGamma

if TYPE_CHECKING:
    from torchfclust.models.wavelet.model import WaveletMixture

# A variance for each coefficient rests on few values, so its prior must say more.
NOISE_SHAPE = {"cluster": 1.0, "shared": 1.0, "coefficient": 2.0}
# The paper's: mean 1 and variance 10.
_DIFFUSE_SCALING = InverseGamma(2.1, 1.1)
_SMALLEST = 1e-30


def calibrate(model: "WaveletMixture", curves: Curves, look: PreliminaryFit) -> Calibration:
    calibration = look.units._asdict() | _noise(model, look)
    calibration |= _slab(model, look).entries("slab") | _inclusion(model, len(look.levels.sizes))
    if isinstance(model.offsets, Offsets):
        calibration |= _offsets(model.offsets, look)
    if isinstance(model.spatial, SpatialOffset):
        calibration |= _field(model.spatial, look, float(distances(curves).max()))
    return calibration


def _noise(model: "WaveletMixture", look: PreliminaryFit) -> Calibration:
    shape, least = NOISE_SHAPE[model.noise], look.least_noise
    rate = shape * look.noise
    if model.noise_prior is not None:
        given = ScalePrior.of(model.noise_prior, InverseGamma(1, 1), float(look.units.scale) ** 2)
        shape, rate = float(given.shape), given.rate
        least = min(least, float(rate) / shape)
    return {
        "noise_shape": rate.new_tensor(shape),
        "noise_rate": rate,
        "sharpness": look.largest_norm / least,
    }


def _slab(model: "WaveletMixture", look: PreliminaryFit) -> ScalePrior:
    energy = (look.levels.total(look.squares.mean(0)) / look.levels.sizes).clamp(min=1).tolist()
    given = model.slab_scale
    settings: list[Any] = list(given) if isinstance(given, tuple) else [given] * len(energy)
    if len(settings) != len(energy):
        raise InputError(f"slab_scale has {len(settings)} values, for {len(energy)} levels")
    if besov := model.resolved_besov:
        means = _decay(besov.c1, besov.a, len(energy)).tolist()[1:]
        shape = besov.shape
        settings[1:] = [InverseGamma(shape, (shape - 1) * g) if shape else g for g in means]
    if model.scaling == "empirical":
        settings[0] = fit_scaling_prior(look.squares[:, look.levels.level_of == 0])
    elif model.scaling is not None:
        settings[0] = _DIFFUSE_SCALING if isinstance(model.scaling, str) else model.scaling
    by_level = map(ScalePrior.of, settings, (InverseGamma(1, rate) for rate in energy))
    return ScalePrior(*map(torch.cat, zip(*by_level, strict=True)))


def _inclusion(model: "WaveletMixture", levels: int) -> Calibration:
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
    assert constant is not None
    assert rate is not None
    return (constant * 2 ** (-rate * torch.arange(levels, dtype=torch.float64))).clamp(
        min=_SMALLEST
    )


def _offsets(offsets: Offsets, look: PreliminaryFit) -> Calibration:
    own = InverseGamma(1, _height_variance(look) / float(look.noise[0]))
    common = InverseGamma(1, max(float(look.heights.square().mean()), 1))
    background = ScalePrior.of(offsets.background, common, float(look.units.scale) ** 2)
    return ScalePrior.of(offsets.scale, own).entries("offset") | background.entries("background")


def _field(spatial: SpatialOffset, look: PreliminaryFit, farthest: float) -> Calibration:
    if not farthest:
        raise InputError("a spatial offset needs more than one place, but all coords are equal")
    usual = InverseGamma(1, _height_variance(look))
    variance = ScalePrior.of(spatial.variance, usual, float(look.units.scale) ** 2)
    reach = ScalePrior.of(spatial.range, InverseGamma(2, farthest / 2))
    return variance.entries("field") | reach.entries("range")


def _height_variance(look: PreliminaryFit) -> float:
    from_noise = float(look.noise[0]) / look.squares.shape[1]
    return max(float(look.heights.var(0, correction=0).mean()), from_noise)

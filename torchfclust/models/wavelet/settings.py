"""The wavelet mixture's settings and their checks. Its optional parts can be combined freely."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

from torchfclust import kernels
from torchfclust.bases import choice as basis_choice
from torchfclust.checks import flag, fraction, non_negative_number, one_of, positive_number
from torchfclust.data import Curves
from torchfclust.errors import InputError
from torchfclust.interface import Settings
from torchfclust.kernels.families.nig import SpikeSlabFamily
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.scale_prior import ScaleSetting, checked_scale
from torchfclust.priors import Beta

FAMILIES: dict[str, type[SpikeSlabFamily]] = {
    "cluster": kernels.ClusterNoise,
    "shared": kernels.SharedNoise,
    "coefficient": kernels.CoefficientNoise,
}
_DEFAULT_INCLUSION = Beta(1.0, 1.0)


@dataclass(frozen=True)
class Besov(Settings):
    """Slab scales c1 2^(−a j) and inclusion probabilities min(1, c2 2^(−b j)) at levels j ≥ 1.

    Whichever of the four is None is fitted by empirical Bayes.

    Args:
        a: how fast the coefficients shrink from level to level, and so how smooth the curves are.
        b: how fast they thin out, and so how local the fine features are.
        shape: above 1, to learn each slab scale under an inverse gamma prior with this shape,
            whose mean is the value above.
    """

    a: float | None = None
    b: float | None = None
    c1: float | None = None
    c2: float | None = None
    shape: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            check = non_negative_number if field.name in ("a", "b") else positive_number
            if (value := getattr(self, field.name)) is not None:
                self._set(**{field.name: check(f"Besov's {field.name}", value)})
        if self.shape is not None and self.shape <= 1:
            raise InputError(f"Besov's shape must be above 1 to have a mean, not {self.shape:g}")


@dataclass(frozen=True, kw_only=True)
class Offsets(Settings):
    """A background common to all the curves, and a constant of its own for each.

    A number fixes a setting, an `InverseGamma` learns it, and None does so at the data's scale.

    Args:
        scale: s₁², the variance of a curve's offset over that of its noise. Among stacked parts
            that holds for one of mean length; a part twice as long gets half.
        background: s₀², the variance of the background, in the data's units.
    """

    scale: ScaleSetting = None
    background: ScaleSetting = None

    def __post_init__(self) -> None:
        for name in ("scale", "background"):
            self._set(**{name: checked_scale(f"the offsets' {name}", getattr(self, name))})


@dataclass(frozen=True, kw_only=True)
class SpatialOffset(Settings):
    """A constant for each curve, from a Gaussian process over the curves' `coords`.

    Its covariance at distance d is variance · exp(−3 d / range). A number fixes a setting, an
    `InverseGamma` learns it, and None does so at the data's scale.

    Args:
        variance: τ², in the data's units.
        range: 3 / ρ, where the correlation falls to 5%; in km for geographic coordinates.
    """

    variance: ScaleSetting = None
    range: ScaleSetting = None

    def __post_init__(self) -> None:
        for name in ("variance", "range"):
            self._set(**{name: checked_scale(f"the spatial {name}", getattr(self, name))})


@dataclass(frozen=True, kw_only=True)
class WaveletSettings(MixtureModel[Curves]):
    """The fields of `WaveletMixture`, which documents them. The samplers and priors read these."""

    options: ClassVar[dict[str, type[Settings]]] = {
        "besov": Besov,
        "offsets": Offsets,
        "spatial": SpatialOffset,
    }

    noise: str = "cluster"
    wavelet: str | Sequence[float] | None = None
    slab_scale: ScaleSetting | Sequence[float] = None
    inclusion: float | Beta = _DEFAULT_INCLUSION
    scaling: ScaleSetting | str = None
    noise_prior: ScaleSetting = None
    standardize: bool = True
    besov: Besov | bool = False
    offsets: Offsets | bool = False
    spatial: SpatialOffset | bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("noise", self.noise, FAMILIES)
        flag("standardize", self.standardize)
        self._set(wavelet=basis_choice.checked(self.wavelet))
        self._set(noise_prior=checked_scale("noise_prior", self.noise_prior))
        if isinstance(self.slab_scale, list | tuple):
            self._set(slab_scale=tuple(positive_number("slab_scale", g) for g in self.slab_scale))
        else:
            self._set(slab_scale=checked_scale("slab_scale", self.slab_scale))
        if not isinstance(self.inclusion, Beta):
            fixed = fraction("inclusion, unless a Beta,", self.inclusion, allow_one=True)
            self._set(inclusion=fixed)
        if isinstance(self.scaling, str):
            one_of("scaling, as a name,", self.scaling, ("empirical", "diffuse"))
        else:
            self._set(scaling=checked_scale("scaling", self.scaling))
        for name, kind in self.options.items():
            if not isinstance(value := getattr(self, name), kind):
                self._set(**{name: flag(f"{name}, unless a {kind.__name__},", value) and kind()})
        if self.besov and (self.slab_scale is not None or self.inclusion != _DEFAULT_INCLUSION):
            raise InputError("besov sets slab_scale and inclusion, so give it or them, not both")

    @property
    def resolved_besov(self) -> Besov | None:
        return self.besov if isinstance(self.besov, Besov) else None

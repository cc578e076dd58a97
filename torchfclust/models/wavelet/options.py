"""Optional parts of the wavelet mixture. Any of them can be combined."""

from dataclasses import dataclass, fields

from torchfclust.checks import non_negative_number, positive_number
from torchfclust.errors import InputError
from torchfclust.interface import Settings
from torchfclust.models.scale_prior import ScaleSetting, checked_scale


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

"""The subspace mixture's settings, and their checks. `SubspaceMixture` describes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchfclust.bases.wavelet import low_pass_filter
from torchfclust.checks import fraction, one_of, positive_number, whole_number
from torchfclust.data import Curves
from torchfclust.errors import InputError
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.subspace.feature_scores import BLOCKS
from torchfclust.models.subspace.own_features import OwnFeatures
from torchfclust.models.subspace.projection import DEFAULT_WAVELET


@dataclass(frozen=True, kw_only=True)
class SubspaceSettings(MixtureModel[Curves]):
    features: str | Callable[[Tensor], Any] = "auto"
    rank: int | None = None
    energy_rank: int | None = None
    amplitude_power: float | None = None
    wavelet: str = DEFAULT_WAVELET
    mean_precision: float | None = None
    degrees: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.wavelet, str):
            raise InputError(f"wavelet must be a name, not {self.wavelet!r}")
        low_pass_filter(self.wavelet)
        for name, minimum in (("rank", 1), ("energy_rank", 0)):
            if getattr(self, name) is not None:
                self._set(**{name: whole_number(name, getattr(self, name), minimum)})
        for name in ("mean_precision", "degrees", "scale"):
            if getattr(self, name) is not None:
                self._set(**{name: positive_number(name, getattr(self, name))})
        if (power := self.amplitude_power) is not None:
            self._set(amplitude_power=fraction("amplitude_power", power, allow_one=True))
        if callable(self.features):
            self._set(features=OwnFeatures(self.features))
        one_of("features, if not a function,", self.features, ["auto", "values", *BLOCKS])
        if self.features in BLOCKS and (self.energy_rank or (self.amplitude_power or 1) < 1):
            raise InputError('energy_rank and amplitude_power apply to features="values" alone')

    @property
    def feature_name(self) -> str:
        """With "values" for "auto", if another setting describes the scores of the values."""
        assert isinstance(self.features, str)
        is_described = (self.rank, self.energy_rank, self.amplitude_power) != (None,) * 3
        return "values" if self.features == "auto" and is_described else self.features

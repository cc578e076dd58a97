"""The models, and their names on the command line and in config files."""

from torchfclust.models.base import Model
from torchfclust.models.subspace import SubspaceMixture
from torchfclust.models.wavelet import WaveletMixture

MODELS: dict[str, type[Model]] = {model.name: model for model in (WaveletMixture, SubspaceMixture)}

__all__ = ["MODELS", "Model", "SubspaceMixture", "WaveletMixture"]

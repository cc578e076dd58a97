"""The models, and their names on the command line and in config files."""

from torchfclust.models.base import Model
from torchfclust.models.graph import GraphPartition
from torchfclust.models.local import LocalFeatureMixture
from torchfclust.models.nested import NestedMixture
from torchfclust.models.spatial import SpatialPartition
from torchfclust.models.spline import SplineMixture
from torchfclust.models.subspace import SubspaceMixture
from torchfclust.models.wavelet import Besov, Offsets, SpatialOffset, WaveletMixture

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (
        WaveletMixture,
        SubspaceMixture,
        SplineMixture,
        LocalFeatureMixture,
        NestedMixture,
        GraphPartition,
        SpatialPartition,
    )
}

__all__ = [
    "MODELS",
    "Besov",
    "GraphPartition",
    "LocalFeatureMixture",
    "Model",
    "NestedMixture",
    "Offsets",
    "SpatialOffset",
    "SpatialPartition",
    "SplineMixture",
    "SubspaceMixture",
    "WaveletMixture",
]

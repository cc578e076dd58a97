"""The built-in models. Importing a model's class registers it under its `name`."""

from torchfclust.interface import Model
from torchfclust.models.graph import GraphPartition
from torchfclust.models.local import LocalFeatureMixture
from torchfclust.models.nested import NestedMixture
from torchfclust.models.spatial import SpatialPartition
from torchfclust.models.spline import SplineMixture
from torchfclust.models.subspace import SubspaceMixture
from torchfclust.models.wavelet import WaveletMixture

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

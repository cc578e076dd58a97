"""The built-in models. Importing a model's class registers it under its `name`."""

import torchfclust.models.graph
import torchfclust.models.local
import torchfclust.models.nested
import torchfclust.models.spatial
import torchfclust.models.spline
import torchfclust.models.subspace
import torchfclust.models.wavelet  # noqa: F401
from torchfclust.interface import built_in_models

MODELS = {model.name: model for model in built_in_models()}

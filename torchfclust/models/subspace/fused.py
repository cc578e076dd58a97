"""The subspace mixture on the fused engine."""

import numpy as np
import torch

from torchfclust.kernels.fused.mixture import lanes
from torchfclust.kernels.fused.mixture.families import niw, observations
from torchfclust.models.mixture.fused import Arrays, FusedMixture, as_floats
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.subspace.sampler import SubspaceSampler


class FusedSubspace(FusedMixture[SubspaceSampler]):
    entries = ("imputed",)

    def __init__(self, model: MixtureModel, sampler: SubspaceSampler) -> None:
        data, d = sampler.data, sampler.family.scale.shape[-1]
        values = data.observations.values
        self._values = as_floats(values if values.ndim == 3 else values[None])
        features = sampler.features({"imputed": data.observations.expected_points()})
        points = features.take(torch.arange(sampler.n))[..., :d].reshape(-1, sampler.n, d)
        has_gap = torch.zeros(sampler.n, dtype=torch.bool).index_fill_(0, data.incomplete, True)
        super().__init__(model, sampler, niw.features_of(as_floats(points)), points[0], has_gap, 1)

    def family(self, state: Arrays, slots: int) -> niw.NormalInverseWishart:
        data, family = self.sampler.data, self.sampler.family
        d = family.scale.shape[-1]
        gaps = observations.Gaps(
            data.incomplete.numpy().copy(),
            self._values,
            as_floats(data.observations.design),
            as_floats(data.observations.noise),
            state["imputed"],
            np.zeros((slots, d + 1, d)),
        )
        prior = niw.Prior.of(family.mean_precision, family.degrees, as_floats(family.scale[0]))
        inverse = np.zeros((slots, (d + 1) * (d + 2) // 2))
        block = np.zeros((inverse.shape[1], lanes.WIDTH))
        return niw.NormalInverseWishart(
            prior, gaps, inverse, np.zeros(slots), np.zeros((2, 3, slots)), block
        )

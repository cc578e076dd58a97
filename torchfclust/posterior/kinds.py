"""The kind of posterior that each kind of sampler's draws make."""

from torchfclust.models.base import Sampler
from torchfclust.models.densities import DensitySampler
from torchfclust.models.precisions import PrecisionSampler
from torchfclust.models.regions import RegionSampler
from torchfclust.posterior.graph import GraphPosterior
from torchfclust.posterior.nested import NestedPosterior
from torchfclust.posterior.result import Posterior
from torchfclust.posterior.spatial import SpatialPosterior

_BY_INTERFACE: dict[type, type[Posterior]] = {
    DensitySampler: NestedPosterior,
    PrecisionSampler: GraphPosterior,
    RegionSampler: SpatialPosterior,
}


def posterior_type(sampler: Sampler) -> type[Posterior]:
    offered = (kind for interface, kind in _BY_INTERFACE.items() if isinstance(sampler, interface))
    return next(offered, Posterior)

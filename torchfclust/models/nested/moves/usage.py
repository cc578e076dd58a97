"""With common atoms, a cluster is a distribution over them: its family for split-merge moves."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from torchfclust.kernels import Features
from torchfclust.kernels.allocation.slots import slot_counts
from torchfclust.kernels.families.base import IndependentClusters
from torchfclust.models.nested.points.chunks import Chunks
from torchfclust.models.nested.priors.weights import AtomWeights

# Added to each count when a side of a division is fitted.
_SMOOTHING = 0.5


@dataclass(frozen=True)
class Usage(IndependentClusters):
    """A `ClusterFamily`. A curve's features are its number of points at each atom, then 1."""

    weights: AtomWeights

    @staticmethod
    def features(chunks: Chunks, components: Tensor, places: int) -> Features:
        curve = chunks.curve.repeat_interleave(chunks.width)
        counts = slot_counts((curve * places + components)[:, chunks.place], chunks.n * places)
        return Features(pad(counts.unflatten(1, (-1, places)), (0, 1), value=1.0))

    def evidence(self, statistics: Tensor) -> Tensor:
        return self.weights.log_probability(statistics[..., :-1])[..., None]

    def fit_roughly(self, statistics: Tensor) -> Tensor:
        return pad((statistics[..., :-1] + _SMOOTHING).log().log_softmax(-1), (0, 1))

"""What a model offers when its curves are the vertices of a Gaussian graphical model."""

from abc import abstractmethod

from torch import Generator, Tensor

from torchfclust.models.base import PartitionSampler, State


class PrecisionSampler(PartitionSampler):
    """A row of the data is a vertex, and a column is one sample of all the vertices.

    Attributes:
        form: the name of the precision matrix's prior, whether given or chosen from the data.
        link_sign: the sign of the partial correlations that this prior expects within a cluster
            whose vertices all point the same way.
    """

    form: str
    link_sign: int

    @abstractmethod
    def mean_precision(self, states: list[State]) -> Tensor:
        """(n, n) the posterior mean, in the data's units."""

    def estimates(self, states: list[State]) -> dict[str, Tensor]:
        return {"precision": self.mean_precision(states)}

    def draw_cluster_curves(
        self, state: State, slots: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        raise TypeError(
            "a cluster of variables has no direction in a single draw: `GraphPosterior` finds its "
            "mean curve from a whole partition"
        )


def partial_correlations(precision: Tensor) -> Tensor:
    """(n, n) with ones on the diagonal."""
    spread = precision.diagonal().rsqrt()
    return (-precision * spread.outer(spread)).fill_diagonal_(1)

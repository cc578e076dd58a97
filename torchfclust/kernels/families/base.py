"""What split-merge needs to know about a kind of cluster."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Generator, Tensor


class ClusterFamily(Protocol):
    """A likelihood and its prior, seen through sufficient statistics (chain, slot, feature).

    The marginal likelihood of a partition is `log_marginal` of the clusters' summed `evidence`.
    Where clusters are independent, the evidence is one number, the cluster's own log marginal.
    Where they share something that should be summed out too, such as the choice of wavelet
    coefficients, it is a vector.
    """

    def propose_evidence(self, statistics: Tensor, generator: Generator) -> Tensor:
        """The evidence (chain, slot, e) of proposed clusters; zero for an empty one.

        A parameter that cannot be integrated out is drawn here, and its importance weight
        becomes part of the evidence.
        """

    def log_marginal(self, evidence: Tensor) -> Tensor:
        """Summed evidence (chain, e) to the log marginal likelihood (chain,)."""

    def fit_roughly(self, statistics: Tensor) -> Tensor:
        """Point estimates of non-empty clusters, as natural parameters (chain, slot, feature).

        They only shape proposals, so they may depend on nothing that a move changes.
        """


class IndependentClusters:
    """Two methods of a `ClusterFamily` whose `evidence` is each cluster's own log marginal."""

    evidence: Callable[..., Tensor]

    def propose_evidence(self, statistics: Tensor, generator: Generator) -> Tensor:
        return self.evidence(statistics)

    def log_marginal(self, evidence: Tensor) -> Tensor:
        return evidence[:, 0]


class TemperedFamily(NamedTuple):
    """A `ClusterFamily` with its likelihood raised to a float64 `power` (chain, 1, 1)."""

    family: ClusterFamily
    power: Tensor

    def propose_evidence(self, statistics: Tensor, generator: Generator) -> Tensor:
        return self.family.propose_evidence(statistics * self.power, generator)

    def log_marginal(self, evidence: Tensor) -> Tensor:
        return self.family.log_marginal(evidence)

    def fit_roughly(self, statistics: Tensor) -> Tensor:
        power = self.power.to(statistics)
        return self.family.fit_roughly(statistics * power) * power

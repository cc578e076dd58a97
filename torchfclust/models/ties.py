"""What a model offers when its curves tie coefficient by coefficient, and not as wholes."""

from abc import abstractmethod

from torch import Tensor

from torchfclust.models.base import Sampler, State


class TieSampler(Sampler):
    """Its state's "labels" are (chain, coefficient, n): one partition for each coefficient.

    Attributes:
        levels: (coefficient,) on the CPU, from 0 for the coarsest.
        spans: (coefficient, 2) roughly where each one looks, from 0 to m.
    """

    levels: Tensor
    spans: Tensor

    @abstractmethod
    def teams(self, chains: int) -> dict[float | None, slice]:
        """The chains that share a posterior, by their concentration; None if that is learned."""

    @abstractmethod
    def tie_codes(self, state: State) -> Tensor:
        """(chain, coefficient, n) whole numbers, equal where two curves have the same value."""

    @abstractmethod
    def averaged(self, state: State) -> State:
        """Means over the state's chains: "signal" (n, m) in the data's units, and the model's own
        estimates."""

    @abstractmethod
    def keepsake(self, state: State) -> State:
        """The part of a state that `tie_codes`, `signal` and `draw_missing` read."""

    @abstractmethod
    def signal(self, state: State) -> tuple[Tensor, Tensor]:
        """The curves (chain, n, m) without noise, and its standard deviation (chain,)."""

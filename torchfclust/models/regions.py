"""What the summaries ask of a sampler whose clusters are regions of a map."""

from abc import abstractmethod

from torch import Generator, Tensor

from torchfclust.data import Curves
from torchfclust.models.base import Sampler, State


class RegionSampler(Sampler):
    """These methods read kept states on the CPU, and answer in the data's units.

    Attributes:
        edges: (edge, 2) the pairs of sites that are neighbours, each pair once.
        most_regions: where the prior on the number of regions is cut off.
    """

    edges: Tensor
    most_regions: int

    @abstractmethod
    def draw_signal(self, state: State, generator: Generator) -> tuple[Tensor, Tensor]:
        """Each site's curve without its noise, and new noise for it: both (chain, n, m)."""

    @abstractmethod
    def effect_curves(self, state: State) -> Tensor:
        """(chain, slot, 1 + p, m) the intercept, then each covariate's coefficient function."""

    @abstractmethod
    def site_settings(self, state: State) -> dict[str, Tensor]:
        """By name, (chain, n) what each site's region says of noise and random effects."""

    @abstractmethod
    def predict(self, state: State, new: Curves) -> Tensor:
        """(chain, slot, new) the probability that new sites belong to each slot."""

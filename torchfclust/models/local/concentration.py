"""The concentration that all the coefficients' processes share: fixed, several, or learned."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.partition_priors.dirichlet import draw_breaks
from torchfclust.priors import Gamma


class Concentration:
    """The prior and the update of the state's "concentration", (chain,)."""

    def __init__(self, setting: float | Sequence[float] | Gamma, device: torch.device) -> None:
        self.prior = setting if isinstance(setting, Gamma) else None
        if isinstance(setting, Gamma):
            setting = setting.shape / setting.rate
        self._values = tuple(setting) if isinstance(setting, Sequence) else (setting,)
        self._device = device

    def expected_clusters(self, n: int) -> float:
        """The prior mean number of one coefficient's clusters, at the largest concentration."""
        largest = max(self._values)
        return largest * math.log1p(n / largest)

    def chain_groups(self, chains: int) -> dict[float | None, slice]:
        """The chains that share a posterior, by their concentration; None if that is learned.

        A group's chains are consecutive, so that each group gets every kind of starting partition.
        """
        count = len(self._values)
        edges = itertools.pairwise(math.ceil(k * chains / count) for k in range(count + 1))
        names = (None,) if self.prior else self._values
        return {name: slice(*edge) for name, edge in zip(names, edges, strict=True)}

    def typical(self, chains: int) -> Tensor:
        values = torch.empty(chains, dtype=torch.float64)
        for value, group in zip(self._values, self.chain_groups(chains).values(), strict=True):
            values[group] = value
        return values.to(self._device)

    def simulate(self, chains: int, generator: Generator) -> Tensor:
        typical = self.typical(chains)
        if not self.prior:
            return typical
        return random.gamma(torch.full_like(typical, self.prior.shape), generator) / self.prior.rate

    def draw(self, state: State, generator: Generator) -> State:
        """Groups whose atom is zero count as separate clusters, since each keeps its own label."""
        if not self.prior:
            return {}
        breaks = draw_breaks(state["counts"], state["concentration"], generator)
        return {"concentration": breaks.draw_concentration(self.prior, generator)}

    def log_density(self, value: Tensor) -> Tensor:
        return self.prior.log_density(value) if self.prior else torch.zeros_like(value)

"""The concentration that all the coefficients' processes share: fixed, several, or learned."""

import itertools
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.partition_priors.dirichlet import draw_breaks
from torchfclust.priors import Gamma


class Concentration:
    """Of the state's "concentration", (chain,)."""

    def __init__(self, setting: float | Sequence[float] | Gamma, device: torch.device) -> None:
        self.prior = setting if isinstance(setting, Gamma) else None
        if isinstance(setting, Gamma):
            setting = setting.shape / setting.rate
        self._values = tuple(setting) if isinstance(setting, Sequence) else (setting,)
        self.largest, self._device = max(self._values), device

    def chain_groups(self, chains: int) -> dict[float | None, slice]:
        """Neighbouring chains, so that each team gets every kind of start."""
        count = len(self._values)
        edges = itertools.pairwise(-(-team * chains // count) for team in range(count + 1))
        names = (None,) if self.prior else self._values
        return {name: slice(*edge) for name, edge in zip(names, edges, strict=True)}

    def typical(self, chains: int) -> Tensor:
        sizes = torch.tensor(
            [team.stop - team.start for team in self.chain_groups(chains).values()]
        )
        values = torch.tensor(self._values, dtype=torch.float64)
        return values.repeat_interleave(sizes).to(self._device)

    def simulate(self, chains: int, generator: Generator) -> Tensor:
        typical = self.typical(chains)
        if not self.prior:
            return typical
        shape = torch.full_like(typical, self.prior.shape)
        return random.gamma(shape, generator) / self.prior.rate

    def draw(self, current: Tensor, counts: Tensor, generator: Generator) -> Tensor:
        """Given counts (chain, t, slot). Groups at zero count too: they keep their own labels."""
        if not self.prior:
            return current
        return draw_breaks(counts, current, generator).draw_concentration(self.prior, generator)

    def log_density(self, value: Tensor) -> Tensor:
        return self.prior.log_density(value) if self.prior else torch.zeros_like(value)

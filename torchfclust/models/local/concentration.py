"""The concentration that all the coefficients' processes share: fixed, several, or learned."""

import itertools
from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.priors import Gamma

# Keeps its log finite under a very vague prior.
_SMALLEST = 1e-300


class Concentration:
    """Of the state's "concentration", (chain,)."""

    def __init__(self, setting: float | Sequence[float] | Gamma, device: torch.device) -> None:
        self._prior = setting if isinstance(setting, Gamma) else None
        if isinstance(setting, Gamma):
            setting = setting.shape / setting.rate
        self._values = tuple(setting) if isinstance(setting, Sequence) else (setting,)
        self.largest, self._device = max(self._values), device

    def teams(self, chains: int) -> dict[float | None, slice]:
        """Neighbouring chains, so that each team gets every kind of start."""
        count = len(self._values)
        edges = itertools.pairwise(-(-team * chains // count) for team in range(count + 1))
        names = (None,) if self._prior else self._values
        return {name: slice(*edge) for name, edge in zip(names, edges, strict=True)}

    def typical(self, chains: int) -> Tensor:
        sizes = torch.tensor([team.stop - team.start for team in self.teams(chains).values()])
        values = torch.tensor(self._values, dtype=torch.float64)
        return values.repeat_interleave(sizes).to(self._device)

    def simulate(self, chains: int, generator: Generator) -> Tensor:
        typical = self.typical(chains)
        if not self._prior:
            return typical
        shape = torch.full_like(typical, self._prior.shape)
        return random.gamma(shape, generator) / self._prior.rate

    def draw(self, current: Tensor, counts: Tensor, n: int, generator: Generator) -> Tensor:
        """Escobar and West's step, with a beta variable for each process of (chain, t, slot).

        Groups at zero count like any others, since they keep their own labels.
        """
        if not self._prior:
            return current
        each = current[:, None].expand(counts.shape[:2])
        log_odds = random.beta_log_odds(each + 1, torch.full_like(each, n - 1), generator)
        shape = self._prior.shape + ((counts > 0).sum(2) - 1).sum(1).to(current)
        rate = self._prior.rate - logsigmoid(log_odds).sum(1)
        return (random.gamma(shape, generator) / rate).clamp(min=_SMALLEST)

    def log_density(self, value: Tensor) -> Tensor:
        return self._prior.log_density(value) if self._prior else torch.zeros_like(value)

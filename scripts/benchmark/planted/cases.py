"""The simulated data sets on which `WaveletMixture` meets the other samplers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

import torchfclust as tfc

_WAVE_CLUSTERS = 20
_OVERLAPPING_CLUSTERS, _SEPARATION = 3, 3.0


@dataclass(frozen=True, kw_only=True)
class Case:
    """
    Attributes:
        simulate: (n, m) -> the curves and their classes.
        truncation: the most clusters, for the peers that must be told.
        warmup: the sweeps made before draws are kept.
        seconds: how long each contender is timed, over all the rounds.
        starts: from where it looks for the planted partition. With none, the labels are too
            uncertain to find, and effective samples are counted instead.
        search_seconds: how long it may look from each.
    """

    name: str
    simulate: Callable[[int, int], tuple[tfc.Curves, Tensor]]
    n: int
    m: int
    chains: int
    truncation: int
    seconds: float
    starts: tuple[str, ...] = ()
    search_seconds: float = 0
    warmup: int = 100
    rounds: int = 5

    @property
    def title(self) -> str:
        return f"{self.n:,} × {self.m}, {self.chains} chains"

    @property
    def overlaps(self) -> bool:
        return not self.starts

    def data(self) -> tuple[tfc.Curves, Tensor]:
        return self.simulate(self.n, self.m)

    def shrunk(self) -> Self:
        """For a run that shows only that everything works."""
        sizes = {"n": 21, "m": 8, "chains": 2, "truncation": 12, "warmup": 2, "rounds": 2}
        return replace(self, **sizes, starts=self.starts[:1], seconds=0.05, search_seconds=0.01)


def many_waves(n: int, m: int) -> tuple[tfc.Curves, Tensor]:
    """Twenty sums of five sine waves, in white noise."""
    generator = torch.Generator().manual_seed(0)
    waves = torch.sin(torch.arange(1, 6)[:, None] * torch.linspace(0, 2 * torch.pi, m))
    means = torch.randn(_WAVE_CLUSTERS, 5, generator=generator) @ waves
    classes = torch.arange(n) % _WAVE_CLUSTERS
    values = torch.randn(n, m, generator=generator).mul_(0.5).add_(means[classes])
    return tfc.Curves(values), classes


def overlapping_waves(n: int, m: int) -> tuple[tfc.Curves, Tensor]:
    """One sine wave in three phases, three standard deviations of the noise apart."""
    phases = torch.arange(_OVERLAPPING_CLUSTERS)[:, None] / _OVERLAPPING_CLUSTERS
    means = torch.sin(2 * torch.pi * (torch.arange(m) / m + phases))
    means *= _SEPARATION / (means[0] - means[1]).norm()
    classes = torch.arange(n) % _OVERLAPPING_CLUSTERS
    noise = torch.randn(n, m, generator=torch.Generator().manual_seed(0))
    return tfc.Curves(means[classes] + noise), classes


CASES = [
    Case(
        name="small", simulate=tfc.doppler_curves, n=200, m=128, chains=64, truncation=15,
        seconds=4, starts=("one", "random"), search_seconds=5,
    ),
    Case(
        name="large", simulate=many_waves, n=100_000, m=256, chains=8, truncation=25,
        seconds=6, starts=("spread",), search_seconds=30, rounds=3,
    ),
    Case(
        name="overlapping", simulate=overlapping_waves, n=90, m=16, chains=64, truncation=12,
        seconds=12, warmup=300,
    ),
]  # fmt: skip

"""How the contenders are timed, and what is made of their draws."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from scripts.benchmark.planted.entrant import QUANTITIES, Entrant
from torchfclust.posterior.diagnostics.convergence import effective_sample_size, rank_rhat
from torchfclust.posterior.partitions import adjusted_rand

_PLANTED_ARI = 0.9999
_ARRIVING_SHARE = 15 / 16
# Two means differ if they are more than this many standard errors apart.
MOST_ERRORS_APART = 4


class Turn(NamedTuple):
    """An entrant is timed for about so many seconds in all, over multiples of `period` sweeps."""

    entrant: Entrant
    seconds: float
    period: int = 1


class Speed(NamedTuple):
    """The chain-scans a second of each round, and the seconds of all its sweeps."""

    rates: list[float]
    seconds: float

    @property
    def rate(self) -> float:
        return statistics.median(self.rates)


class Search(NamedTuple):
    """How many of the chains reached the planted partition, and in what time."""

    arrived: int
    chains: int
    seconds: float
    sweeps: int

    @property
    def is_late(self) -> bool:
        return self.arrived < _ARRIVING_SHARE * self.chains


class Estimate(NamedTuple):
    """Of one quantity's posterior mean."""

    mean: float
    error: float
    effective: float
    rhat: float

    def errors_from(self, other: "Estimate") -> float:
        gap, error = abs(self.mean - other.mean), math.hypot(self.error, other.error)
        return gap / error if error else (math.inf if gap else 0.0)


def speeds(turns: Sequence[Turn], rounds: int) -> list[Speed]:
    """Taking turns spreads any drift in the machine's speed over all the entrants."""
    sweeps, spent = zip(*(_sweeps_for(turn, turn.seconds / rounds) for turn in turns), strict=True)
    times = [
        [turn.entrant.seconds_for(count) for turn, count in zip(turns, sweeps, strict=True)]
        for _ in range(rounds)
    ]
    return [
        Speed([_chain_scans(turn, count) / seconds for seconds in own], before + sum(own))
        for turn, count, before, *own in zip(turns, sweeps, spent, *times, strict=True)
    ]


def _chain_scans(turn: Turn, sweeps: int) -> int:
    return turn.entrant.chains * turn.entrant.scans * sweeps


def _sweeps_for(turn: Turn, seconds: float) -> tuple[int, float]:
    """How many sweeps fill a round, and the seconds that it took to find out."""
    spent = taken = turn.entrant.seconds_for(1)  # the first may be slow, so it decides nothing
    sweeps = 1
    while sweeps == 1 or taken < seconds / 8:
        sweeps *= 2
        taken = turn.entrant.seconds_for(sweeps)
        spent += taken
    return turn.period * max(1, round(seconds / taken * sweeps / turn.period)), spent


def search(entrant: Entrant, classes: Tensor, limit: float) -> Search:
    """Until 15 chains in 16 have been at the planted partition, or the seconds are up."""
    arrived = torch.zeros(entrant.chains, dtype=torch.bool)
    seconds, sweeps = entrant.seconds_to_start, 0
    while True:
        stride = max(1, sweeps // 20)
        seconds, sweeps = seconds + entrant.seconds_for(stride), sweeps + stride
        arrived |= adjusted_rand(classes, entrant.labels()) >= _PLANTED_ARI
        found = Search(int(arrived.sum()), entrant.chains, seconds, sweeps)
        if seconds >= limit or not found.is_late:
            return found


def estimates(traces: dict[str, Tensor]) -> dict[str, Estimate]:
    found = {}
    for name in QUANTITIES:
        trace = traces[name].double()
        effective = effective_sample_size(trace)
        error = float(trace.std()) / math.sqrt(effective)
        found[name] = Estimate(float(trace.mean()), error, effective, rank_rhat(trace))
    return found

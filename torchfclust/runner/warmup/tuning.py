"""What warm-up decides: the scans in a sweep, whether to search, and the tempering ladder.

Warm-up is cut into windows. At the end of each, the chains' autocorrelation time in that window
sets the plan for the next. The decisions read the draws and never the clock, so a seed gives the
same run everywhere, and the last of them holds for all the kept draws.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfclust.interface import UNTEMPERED, Ladder, Moves, State
from torchfclust.posterior.diagnostics.verdict import is_nearly_constant
from torchfclust.runner.distributed.sharding import Sharding
from torchfclust.runner.engines import Engine, Limits, Plan

# As shares of warm-up. The first window is burn-in, and is not measured.
_WINDOW_ENDS = (0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)
_SHORTEST_WARMUP, _FEWEST_DRAWS, _MOST_DRAWS = 100, 10, 300
# Autocorrelation times, in sweeps. At the first, the default 700 draws of 8 chains are worth 600
# independent ones. At the second they are too few to pass the diagnostics.
_WANTED_TIME, _HOPELESS_TIME = 9, 64
_MOST_GROWTH = 6
# Chains whose autocorrelation time is more scans than this may be stuck in a poor mode.
_SCANS_OF_A_STUCK_CHAIN = 60
# A search costs a few dozen scans, so only data that can afford this many in a sweep get one.
_PASSES_FOR_A_SEARCH, _MOST_EFFORT = 6, 4
_RUNGS, _WANTED_SWAP_RATE = 4, 0.4
_PROBED_CURVES, _USUAL_CLUSTERS = 32, 9


@dataclass(frozen=True)
class Tuning:
    """
    Attributes:
        window: of this rank's chains; see `_noted`.
        untempered_time: the last autocorrelation time without tempering, in scans.
    """

    plan: Plan = field(default_factory=Plan)
    window: State = field(default_factory=dict)
    untempered_time: float = 0.0

    def after(
        self,
        sweep: int,
        warmup: int,
        n: int,
        engine: Engine,
        chains: State,
        moves: Moves,
        sharding: Sharding,
    ) -> "Tuning":
        """Take note of a sweep of warm-up and, if it ends a window, plan the next."""
        if self.plan.rescues:
            rescued = replace(self, plan=replace(self.plan, rescues=False))
            return rescued.after(sweep, warmup, n, engine, chains, moves, sharding)
        ends = [round(share * warmup) for share in _WINDOW_ENDS]
        ahead = [end for end in ends if end >= sweep]
        is_noted = sweep > ends[0] and ahead[0] - sweep < _MOST_DRAWS
        if warmup < _SHORTEST_WARMUP or engine.limits.passes == 1 or not is_noted:
            return self
        # Ranks that share the curves must decide alike, and each has other labels.
        labels = None if sharding.kind == "curves" else chains["labels"]
        window = _noted(self.window, engine.watch(chains, is_warming=True)[0], labels, moves)
        if sweep < ahead[0]:
            return replace(self, window=window)
        own = {name: value.cpu() for name, value in window.items()}
        whole = sharding.join(sharding.ranks.everyone(own))
        # A scan's cost grows with the clusters, which was unknown when the limits were set.
        crowding = max(float(whole["clusters"].mean()) / _USUAL_CLUSTERS, 1)
        limits = replace(engine.limits, passes=max(int(engine.limits.passes / crowding), 1))
        return self._replanned(whole, limits, len(ahead) - 1, n)

    def moved(self, limits: Limits, own: Callable[[State], State]) -> "Tuning":
        """For a run that is taken up, perhaps by another engine or by other ranks."""
        if len(self.plan.ladder) > 1 and not limits.can_temper:
            return Tuning(Plan(self.plan.scans))
        return replace(self, window=own(self.window))

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.plan) | {"window": self.window, "untempered_time": self.untempered_time}

    @classmethod
    def of(cls, saved: dict[str, Any] | None) -> "Tuning":
        if not saved:
            return cls()
        plan = Plan(saved["scans"], tuple(saved["ladder"]), saved["search_effort"])
        plan = replace(plan, rescues=saved.get("rescues", False))
        return cls(plan, saved["window"], saved["untempered_time"])

    def _replanned(self, window: State, limits: Limits, windows_left: int, n: int) -> "Tuning":
        plan, most = self.plan, min(limits.scans, limits.passes)
        if window["draws"].shape[1] < _FEWEST_DRAWS:
            return Tuning(replace(plan, search_effort=0), {}, self.untempered_time)
        time, ladder = min(plan.scans, most) * _slowest(window), plan.ladder
        is_hopeless = time > _HOPELESS_TIME * most
        untempered_time = time if len(ladder) == 1 else self.untempered_time

        if len(ladder) > 1 and windows_left:
            ladder = _respaced(ladder, window["swaps"].sum((0, 1)))
        elif len(ladder) > 1 and time * len(ladder) > untempered_time:
            ladder, time = UNTEMPERED, untempered_time  # the gain was less than the cost
        # Tempering costs more than extra scans, so it is tried only when those are not enough.
        elif limits.can_temper and windows_left == 2 and limits.passes >= _RUNGS:
            ladder = _first_ladder(n) if is_hopeless else ladder

        # The scans fall by at most a third, as one window can miss rare moves between modes.
        wanted = max(time / _WANTED_TIME, min(time, limits.cheap_scans), plan.scans * 2 // 3)
        most = min(most, _MOST_GROWTH * plan.scans, limits.passes // len(ladder))
        scans = max(1, min(math.ceil(wanted), most))
        effort = 0
        if limits.can_search and windows_left > 2 and time > _SCANS_OF_A_STUCK_CHAIN:
            # Clusters that are so slow to mix are slow to adjust to a split too.
            effort = min(limits.passes // _PASSES_FOR_A_SEARCH, _MOST_EFFORT if is_hopeless else 1)
        # The last window that searches begins so, and then shows how the rescued chains mix.
        rescues = effort > 0 and windows_left == 3
        return Tuning(Plan(scans, ladder, effort, rescues), {}, untempered_time)


def _noted(window: State, trace: State, labels: Tensor | None, moves: Moves) -> State:
    """The window with one more sweep. Each entry is (chain, draw, ...): the traces, the number of
    clusters, the sizes of some curves' clusters, and the swaps that were accepted and proposed."""
    new = {"draws": torch.stack([value.double() for value in trace.values()], 1)}
    new["clusters"] = trace["n_clusters"].double()
    if labels is not None:
        # Two modes can be alike in every trace, and still group the curves differently.
        counts = torch.zeros_like(labels).scatter_add_(1, labels, torch.ones_like(labels))
        probed = labels[:, :: math.ceil(labels.shape[1] / _PROBED_CURVES)]
        new["sizes"] = counts.gather(1, probed).double()
    if "swap" in moves:
        new["swaps"] = torch.stack(moves["swap"], -1).double()
    new = {name: value[:, None] for name, value in new.items()}
    return new | {
        name: torch.cat([window[name].to(new[name]), new[name]], 1) for name in window.keys() & new
    }


def _slowest(window: State) -> float:
    """The longest autocorrelation time, of the traces that the diagnostics judge and the sizes."""
    traces = [trace for trace in window["draws"].unbind(2) if not is_nearly_constant(trace.numpy())]
    quantities = [trace[..., None] for trace in traces]
    quantities += [window["sizes"]] if "sizes" in window else []
    return max(map(autocorrelation_time, quantities), default=0.0)


def autocorrelation_time(draws: Tensor) -> float:
    """Of draws (chain, draw, quantity), pooled over the quantities, in draws.

    It compares stretches of the chains with each other, so it is long for chains that disagree,
    however fast each one moves.
    """
    parts = max(2, math.ceil(8 / len(draws)))
    length = max(draws.shape[1] // parts, 2)
    stretches = draws[:, -(draws.shape[1] // length * length) :].reshape(-1, length, draws.shape[2])
    between, within = float(stretches.mean(1).var(0).sum()), float(stretches.var(1).mean(0).sum())
    if not between > 0:
        return 0.0
    return length * between / max(within, 1e-9 * between)


def _first_ladder(n: int) -> Ladder:
    """The log likelihood's spread grows as √n, and neighbouring powers must overlap."""
    return tuple(_rounded(math.exp(-rung / math.sqrt(n))) for rung in range(_RUNGS))


def _respaced(ladder: Ladder, swaps: Tensor) -> Ladder:
    """Widen the steps that swap often, and narrow the others; `swaps` is (rung − 1, 2)."""
    rates = ((swaps[:, 0] + 0.5) / (swaps[:, 1] + 1)).numpy()
    factors = np.sqrt(np.log(_WANTED_SWAP_RATE) / np.log(rates)).clip(0.5, 2)
    return (1.0, *map(_rounded, np.exp((np.diff(np.log(ladder)) * factors).cumsum())))


def _rounded(power: float) -> float:
    """To a binary fraction, whose multiples add up exactly, and not to nothing."""
    return max(round(float(power) * 1024), 64) / 1024

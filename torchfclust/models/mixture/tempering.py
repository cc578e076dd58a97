"""Parallel tempering for the tensor engine, with the replicas along the chain axis.

A replica at power β follows prior × likelihood^β, with the atoms inside the power. Each curve then
counts as β of a curve, so every conjugate update holds with the statistics scaled by β. The prior
on partitions sees the true counts, and the state keeps the plain sums. Hot replicas cross between
modes that the posterior keeps apart, and swaps hand what they find down to power 1.
"""

from typing import Any

import torch
from torch import Generator, Tensor

from torchfclust.interface import Ladder, Moves, State, select_chains
from torchfclust.kernels.metropolis import accepts


class Tempered:
    """Sweeps a `MixtureSampler`'s state of `chains * len(ladder)` rows.

    The first `chains` are at power 1. The state has a "power" (row,) only during a call.
    """

    def __init__(self, sampler: Any, ladder: Ladder) -> None:
        self.sampler, self.ladder = sampler, ladder
        self._powers = torch.tensor(ladder, dtype=torch.float64, device=sampler.device)
        self._pairings = [
            _pairing(len(ladder), parity, sampler.device)
            for parity in range(min(2, len(ladder) - 1))
        ]

    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        """One sweep of every replica, then a swap offered to each pair of neighbouring rungs.

        The moves are those at power 1, and "swap" (chain, rung − 1) for the pairs.
        """
        sampler, state = self.sampler, self._with_powers(state)
        if recount:
            state |= sampler.tally(state, state["labels"], sampler.features(state), recount)
        # The atoms that came with the state may have been drawn at other powers.
        state |= sampler.draw_atoms(state, generator)
        state, moves = sampler.step(state, generator, split_merge=split_merge, recount=False)
        state, swapped = self.swap(state, generator)
        state |= sampler.draw_atoms(state, generator)

        cold = slice(len(swapped))
        moves = {kind: (taken[cold], offered[cold]) for kind, (taken, offered) in moves.items()}
        return _without_powers(state), moves | {"swap": (swapped, torch.ones_like(swapped))}

    def adapt(self, state: State, generator: Generator, *, warming_up: bool) -> State:
        """`Sampler.adapt`, with any new atoms drawn at their replica's power."""
        powered = self._with_powers(state)
        adapted = self.sampler.adapt(powered, generator, warming_up=warming_up)
        return state if adapted is powered else _without_powers(adapted)

    def swap(self, state: State, generator: Generator) -> tuple[State, Tensor]:
        """Metropolis swaps with the atoms integrated out, so redraw those afterwards.

        Even pairs and odd pairs take turns, which keeps a replica travelling in one direction
        along the ladder (Syed et al. 2022). Returns which pairs swapped, (chain, rung − 1).
        """
        rungs, power = len(self.ladder), state["power"]
        rows = torch.arange(len(power), device=power.device).view(rungs, -1)
        swapped = torch.zeros_like(rows, dtype=torch.bool)
        for partner, is_colder in self._pairings:
            gain = self._gain(state, power[rows[partner].flatten()]).view_as(rows)
            # The colder of a pair decides for both.
            decided = accepts(gain + gain[partner], generator) & is_colder
            source = torch.where(decided | decided[partner], rows[partner], rows)
            state = select_chains(state, source.flatten()) | {"power": power}
            swapped = swapped | decided
        return state, swapped[:-1].T

    def _gain(self, state: State, power: Tensor) -> Tensor:
        """In each row's log target if it moved to another power. The priors cancel."""
        log_marginal = self.sampler.log_marginal
        return log_marginal(state | {"power": power}) - log_marginal(state)

    def _with_powers(self, state: State) -> State:
        chains = len(state["labels"]) // len(self.ladder)
        return state | {"power": self._powers[:, None].expand(-1, chains).flatten()}


def _pairing(rungs: int, parity: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each rung's partner (rung,), itself if it is left over, and which lead a pair (rung, 1)."""
    rung = torch.arange(rungs, device=device)
    partner = (rung + 1 - 2 * ((rung + parity) % 2)).clamp(0, rungs - 1)
    return partner, (partner > rung)[:, None]


def _without_powers(state: State) -> State:
    return {name: value for name, value in state.items() if name != "power"}

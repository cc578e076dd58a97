"""Metropolis-Hastings steps that change the whole centre, and so each take a factorisation."""

from collections.abc import Callable, Collection

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.models.base import Moves, State

HYPERPARAMETERS = ("scale", "dispersion", "degrees")


class Walk:
    """A state that accepts or rejects one proposal after another, and how they fared."""

    def __init__(
        self, state: State, log_density: Callable[[State], Tensor], generator: Generator
    ) -> None:
        self.state, self._log_density, self._generator = dict(state), log_density, generator
        self._current = log_density(state)
        self.moves: Moves = {}

    def consider(self, changes: State, log_hastings: Tensor, kinds: dict[str, Tensor]) -> None:
        """`kinds` says, by name, in which chains (chain,) the proposal counts as that kind."""
        proposed = self._log_density(self.state | changes)
        threshold = random.uniform(proposed.shape, proposed, self._generator).log()
        accepted = proposed - self._current + log_hastings > threshold
        self._current = torch.where(accepted, proposed, self._current)
        for name, value in changes.items():
            chosen = accepted.view(-1, *[1] * (value.ndim - 1))
            self.state[name] = torch.where(chosen, value, self.state[name])
        for kind, tried in kinds.items():
            taken, made = self.moves.get(kind, (tried[:, None][:, :0],) * 2)
            self.moves[kind] = (
                torch.column_stack([taken, accepted & tried]),
                torch.column_stack([made, tried]),
            )


def propose_hyperparameters(
    walk: Walk, learned: Collection[str], has_weights: bool, samples: int, generator: Generator
) -> None:
    """Random walks on the logs. A step's size is itself random, so nothing needs tuning."""
    like, n = walk.state["scale"], walk.state["labels"].shape[1]

    def step(smallest: float, largest: float) -> Tensor:
        size = smallest * (largest / smallest) ** random.uniform(like.shape, like, generator)
        return size * random.normal(like.shape, like, generator)

    def stretch(kind: str, **logs: Tensor) -> None:
        changes = {name: walk.state[name] * log.exp() for name, log in logs.items()}
        # The weights' density is already that of their logs.
        jacobian = torch.cat([log for name, log in logs.items() if name != "weights"], 1).sum(1)
        walk.consider(changes, jacobian, {kind: torch.ones_like(jacobian, dtype=torch.bool)})

    tightest = (n * samples) ** -0.5
    if "scale" in learned:
        logs = {"scale": step(3 * tightest, 1.0)}
        if has_weights:
            # The data pin the loadings, so half of the steps leave those as they are.
            is_offset = random.bernoulli(torch.zeros_like(like), generator)
            offset = step(2 / n**0.5, 3 / n**0.5)
            logs = {
                "scale": offset.where(is_offset, logs["scale"]),
                "weights": is_offset * offset / -2,
            }
        stretch("scale", **logs)
    if "dispersion" in learned:
        stretch("dispersion", dispersion=step(2 * tightest, 10 * max(tightest, 1 / n)))
    if "degrees" in learned:
        logs = {"degrees": step(min(8 / n, 1), 2.5)}
        if "dispersion" in learned:
            # Fewer degrees call for more dispersion; by how much depends on the data.
            slack = min(n, samples) / walk.state["degrees"]
            ridge = (slack / logs["degrees"].exp()).log1p() - slack.log1p()
            logs["dispersion"] = ridge * random.uniform(like.shape, like, generator)
        stretch("degrees", **logs)

"""What a run keeps when its curves tie coefficient by coefficient."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfclust.data import Data
from torchfclust.interface import Model, Sampler, State, select_chains
from torchfclust.models.local import tree
from torchfclust.models.local.posterior import LocalPosterior, Ties
from torchfclust.models.local.sampler import LocalSampler
from torchfclust.posterior import Samples
from torchfclust.runner.distributed.sharding import Sharding
from torchfclust.runner.history import History, Thinned

# Comparing every pair of curves costs about as much as a sweep, and neighbouring draws are alike.
_COMPARE_EVERY = 8
_MOST_MERGES = 2**20


class TieHistory(History):
    """Keeps each draw's tree in place of its labels, and running means for each chain group."""

    def __init__(self) -> None:
        super().__init__()
        self.labels, self.states = Thinned(_COMPARE_EVERY), Thinned(_COMPARE_EVERY)
        self._means: list[State] = []

    def wants_state(self, draw: int) -> bool:
        return draw % _COMPARE_EVERY == 0

    def record(self, draw: int, state: State, sampler: Sampler, sharding: Sharding) -> None:
        assert isinstance(sampler, LocalSampler)
        if not self.wants_state(draw):
            return
        codes = sampler.tie_codes(state)
        self._average(codes, state, sampler, weight=1 / (1 + draw // _COMPARE_EVERY))
        if self.labels.wants(draw):
            trees = [tree.ward(tree.shared(chain).cpu())[:, :2] for chain in codes]
            merges = torch.stack(trees).int()
            most = 2 * _MOST_MERGES // sharding.whole_shape("labels", merges).numel()
            self.labels.add({"labels": merges}, most)
        if self.states.wants(draw):
            self.record_state(sampler.stored_state(state), sharding)

    def posterior(
        self, curves: Data, model: Model, reason: str | None, samples: Samples, sampler: Sampler
    ) -> LocalPosterior:
        assert isinstance(sampler, LocalSampler)
        groups = sampler.concentration.chain_groups(len(samples.labels))
        ties = {
            name: Ties(_of_chains(samples, chains), _on_cpu(means))
            for (name, chains), means in zip(groups.items(), self._means, strict=True)
        }
        return LocalPosterior(curves, model, reason, ties, sampler, next(iter(ties)))

    @classmethod
    def combine(
        cls, saved: Sequence[dict[str, Any]], join: Callable[[list[State]], State]
    ) -> dict[str, Any]:
        """The ranks' running means are over equal numbers of chains."""
        means = [
            {name: sum(part[name] for part in group) / len(group) for name in group[0]}
            for group in zip(*(each["means"] for each in saved), strict=True)
        ]
        return super().combine(saved, join) | {"means": means}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"means": [_on_cpu(means) for means in self._means]}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self._means = list(saved["means"])

    def _average(self, codes: Tensor, state: State, sampler: LocalSampler, weight: float) -> None:
        """Update the running means. Not in place, as a posterior may share the old tensors."""
        levels = sampler.levels
        rows = [(levels == level).nonzero()[:, 0] for level in range(int(levels.max()) + 1)]
        for group, chains in enumerate(sampler.concentration.chain_groups(len(codes)).values()):
            new = sampler.averaged(select_chains(state, chains))
            by_level = [tree.shared(codes[chains, each].flatten(0, 1)) for each in rows]
            new["similarity"] = torch.stack(by_level)
            if group == len(self._means):
                self._means.append(new)
                continue
            old = self._means[group]
            self._means[group] = {
                name: value.lerp_(old[name].to(value), 1 - weight) for name, value in new.items()
            }


def _of_chains(samples: Samples, chains: slice) -> Samples:
    return replace(
        samples,
        traces=select_chains(samples.traces, chains),
        labels=samples.labels[chains],
        states=[select_chains(state, chains) for state in samples.states],
        start_groups=samples.start_groups[chains],
    )


def _on_cpu(tensors: State) -> State:
    return {name: value.cpu() for name, value in tensors.items()}

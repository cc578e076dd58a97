"""How a run's state is dealt to the ranks, and put together again.

Whatever is saved is whole, so a run that some ranks made opens on any number of them.
"""

import torch
from torch import Generator, Tensor

from torchfclust.data import Data
from torchfclust.errors import InputError
from torchfclust.interface import Model, Sampler, State, Stepper, select_chains
from torchfclust.kernels.allocation.shard import PartialShard
from torchfclust.runner.distributed.ranks import ALONE, Group, Ranks
from torchfclust.runner.settings import RunSettings

Watched = dict[str, list[float]]
"""For each quantity, its value in each chain that has one."""


class Sharding:
    """None: one process holds everything."""

    kind: str | None = None
    ranks: Ranks = ALONE
    own_chains = slice(None)

    def prepare(self, sampler: Sampler) -> None:
        """Tell a newly bound sampler what it holds."""

    def own(self, whole: State) -> State:
        return whole

    def join(self, parts: list[State]) -> State:
        return parts[0]

    def whole_shape(self, name: str, own: Tensor) -> torch.Size:
        return own.shape

    def pool(self, watched: list[Watched]) -> Watched:
        return watched[0]

    def is_settled(self, sampler: Sampler, state: State) -> bool:
        return sampler.is_settled(state)

    def adapt(self, sampler: Stepper, state: State, generator: Generator, warming: bool) -> State:
        return sampler.adapt(state, generator, warming_up=warming)


class ByChains(Sharding):
    """The chains are dealt in turn, so each rank gets its share of every chain group."""

    kind = "chains"

    def __init__(self, ranks: Ranks) -> None:
        self.ranks, self.own_chains = ranks, slice(ranks.rank, None, ranks.size)

    def own(self, whole: State) -> State:
        return {
            name: value.clone() for name, value in select_chains(whole, self.own_chains).items()
        }

    def join(self, parts: list[State]) -> State:
        return {
            name: torch.stack([part[name] for part in parts], 1).flatten(0, 1) for name in parts[0]
        }

    def whole_shape(self, name: str, own: Tensor) -> torch.Size:
        return torch.Size((len(own) * self.ranks.size, *own.shape[1:]))

    def pool(self, watched: list[Watched]) -> Watched:
        names = dict.fromkeys(name for part in watched for name in part)
        return {name: [each for part in watched for each in part.get(name, ())] for name in names}

    def is_settled(self, sampler: Sampler, state: State) -> bool:
        return sampler.is_settled(self._whole(state))

    def adapt(self, sampler: Stepper, state: State, generator: Generator, warming: bool) -> State:
        """All ranks keep the same shapes. States are exchanged only when those must change."""
        adapted = super().adapt(sampler, state, generator, warming)
        changes = [
            after - before
            for name, value in state.items()
            for before, after in zip(value.shape, adapted[name].shape, strict=True)
        ]
        one_grows, one_stays = self.ranks.largest(max(changes) > 0, not any(changes))
        if one_stays and not one_grows:
            return state if any(changes) else adapted
        return self.own(super().adapt(sampler, self._whole(state), generator, warming))

    def _whole(self, state: State) -> State:
        parts = self.ranks.everyone({name: value.cpu() for name, value in state.items()})
        return {name: value.to(state[name].device) for name, value in self.join(parts).items()}


class ByCurves(Sharding):
    """Each rank has a stretch of the curves, and a copy of everything else.

    The copies stay equal, since they come from the same sums and the same stream.
    """

    kind = "curves"

    def __init__(self, ranks: Group, curves: Data, model: Model) -> None:
        edges = [rank * len(curves) // ranks.size for rank in range(ranks.size + 1)]
        self.ranks, self._shard = ranks, PartialShard(edges, ranks.rank, ranks.sum_in_place)
        self._widths = {
            name: [int(part.sum()) for part in columns.tensor_split(edges[1:-1])]
            for name, columns in model.columns_of_curves(curves).items()
        }

    def prepare(self, sampler: Sampler) -> None:
        sampler.hold_only(self._shard)

    def own(self, whole: State) -> State:
        return whole | {
            name: whole[name].split(widths, _curve_axis(name))[self.ranks.rank].clone()
            for name, widths in self._widths.items()
            if name in whole
        }

    def join(self, parts: list[State]) -> State:
        return parts[0] | {
            name: torch.cat([part[name] for part in parts], _curve_axis(name))
            for name in self._widths
            if name in parts[0]
        }

    def whole_shape(self, name: str, own: Tensor) -> torch.Size:
        if name not in self._widths:
            return own.shape
        return torch.Size((len(own), sum(self._widths[name]), *own.shape[2:]))

    def pool(self, watched: list[Watched]) -> Watched:
        if any(part["log_posterior"] != watched[0]["log_posterior"] for part in watched):
            raise FloatingPointError(
                "the ranks round differently, so their copies of the clusters have parted. To "
                "shard curves, give every rank the same kind of device and number of threads"
            )
        return watched[0]


def sharding_for(ranks: Ranks, curves: Data, model: Model, settings: RunSettings) -> Sharding:
    if not isinstance(ranks, Group):
        return Sharding()
    require_shardable(curves, model, settings, ranks.size)
    return ByCurves(ranks, curves, model) if settings.shard == "curves" else ByChains(ranks)


def require_shardable(curves: Data, model: Model, settings: RunSettings, ranks: int) -> None:
    if settings.shard == "curves":
        model.columns_of_curves(curves)
        if len(curves) < ranks:
            raise InputError(f"{ranks} ranks cannot share {len(curves)} curves")
    elif ranks > 1 and settings.chains % (share := ranks * model.chain_groups):
        raise InputError(
            f"{ranks} ranks cannot share {settings.chains} chains evenly: use a multiple of {share}"
        )


def _curve_axis(name: str) -> int:
    # Kept labels have the draws between the chains and the curves.
    return -1 if name == "labels" else 1

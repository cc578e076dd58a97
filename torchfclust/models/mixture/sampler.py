"""The half of a mixture's sampler that is the same for every kind of cluster."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.data import Data
from torchfclust.errors import InputError
from torchfclust.interface import Ladder, Moves, Sampler, State
from torchfclust.kernels import (
    Anchors,
    ClusterFamily,
    Features,
    Partition,
    PitmanYorLaw,
    draw_concentration,
    split_merge,
)
from torchfclust.kernels.allocation.shard import WHOLE, PartialShard
from torchfclust.kernels.allocation.slots import occupied_first, packed_places, pick, slot_counts
from torchfclust.kernels.families.base import TemperedFamily
from torchfclust.kernels.partition_priors.exchangeable import PartitionPrior
from torchfclust.kernels.split_merge.anchors import AnchorSource, SharedAnchors
from torchfclust.kernels.split_merge.move import disjoint_pairs
from torchfclust.kernels.split_merge.sequential import Predictive, sequential_split_merge
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.mixture.tempering import Tempered
from torchfclust.priors import Gamma

_SLOTS_FOR_EACH_PROPOSAL = 6
_MOST_PROPOSALS = 16
_CANDIDATES_FOR_EACH_PROPOSAL = 10
# Chains agree closely if their sorted cluster sizes are within these shares of the curves of the
# median chain's: the first on average, and the second for every chain.
_SETTLED_SHARE, _STRAY_SHARE = 0.002, 0.02
_FEWEST_CHAINS_TO_AGREE = 4


class MixtureSampler(Sampler):
    """The partition, its prior, and the number of slots.

    The state holds "labels" (chain, n), their float64 "statistics" (chain, slot, feature) and
    "concentration" (chain,). Subclasses add the atoms. Whatever is as large as the data is built
    on first use, so that binding a sampler only to summarise its draws is cheap.

    A sampler that `can_temper` raises the likelihood to the state's "power" (chain,), if any.
    """

    launch_rounds = 3
    fewest_slots = 8
    shard = WHOLE

    def __init__(
        self, model: MixtureModel, n: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.n, self.device, self.dtype = n, device, dtype
        self._settings = model

    @abstractmethod
    def points(self) -> Tensor:
        """The curves as points (n, d) on the CPU, with no gaps, to choose anchors by."""

    @abstractmethod
    def features(self, state: State) -> Features:
        """The curves as each chain sees them."""

    @abstractmethod
    def log_marginal(self, state: State) -> Tensor:
        """(chain,) of the data given the statistics and the hyperparameters."""

    @abstractmethod
    def draw_atoms(self, state: State, generator: Generator) -> State:
        """Every slot's parameters given the statistics; empty slots draw from the prior."""

    @abstractmethod
    def log_likelihoods(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        """Of new curves in each slot and, last, in a new cluster: (chain, slot + 1, new)."""

    @abstractmethod
    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]: ...

    def count_slots(self, state: State) -> int:
        # The fused engine leaves the statistics out.
        return counts_of(state).shape[1] if "statistics" in state else self.n

    def tempered(self, ladder: Ladder) -> Tempered:
        if not self.can_temper:
            raise InputError("tempering needs curves with no gaps or offsets")
        return Tempered(self, ladder)

    def predict(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        for state, log_likelihood in zip(states, self.log_likelihoods(states, curves), strict=True):
            log_prior = self.partition_prior(state).log_predictive(counts_of(state))[..., None]
            yield (log_prior + log_likelihood).masked_fill(log_prior.isinf(), -torch.inf).softmax(1)

    def log_likelihood_of(self, labels: Tensor, state: State) -> Tensor:
        labels = labels.expand(len(state["labels"]), -1)
        statistics = self.features(state).statistics(labels, int(labels.max()) + 1)
        return self.log_marginal(state | {"labels": labels, "statistics": statistics})

    def partition_prior(self, state: State) -> PartitionPrior:
        return self._settings.partition_law(self.n, state["concentration"])

    def tally(self, state: State, labels: Tensor, features: Features, recount: bool) -> State:
        """The statistics of the labels that follow the state's."""
        if recount and features.rounds_its_sums:
            return {"statistics": features.statistics(labels, counts_of(state).shape[1])}
        return {"statistics": features.updated(state["statistics"], state["labels"], labels)}

    def split_or_merge(
        self,
        state: State,
        features: Features,
        evidence: Tensor,
        family: ClusterFamily,
        generator: Generator,
        predictive: Predictive | None = None,
    ) -> tuple[State, Tensor, Moves]:
        """The new partition, its summed evidence, and how the proposals fared.

        Given the clusters' `predictive` density, it offers nearly every cluster a sequentially
        allocated proposal. Otherwise it fits a few proposals to a sample of the curves.
        """
        chains, slots = evidence.shape[:2]
        if "power" in state:
            family = TemperedFamily(family, state["power"][:, None, None])
        partition = Partition(state["labels"], state["statistics"])
        problem = features, partition, evidence, family, self.partition_prior(state)
        if predictive:
            # Each proposal needs two slots: two clusters to merge, or one to split and a spare.
            proposals = min(max(1, slots // 2), _MOST_PROPOSALS)
            candidates = self._anchors.draw(
                chains, _CANDIDATES_FOR_EACH_PROPOSAL * proposals, generator
            )
            anchors = disjoint_pairs(candidates, partition.labels, proposals, features.shard)
            partition, info = sequential_split_merge(*problem, anchors, generator, predictive)
        else:
            proposals = min(1 + slots // _SLOTS_FOR_EACH_PROPOSAL, _MOST_PROPOSALS)
            anchors = self._anchors.draw(chains, proposals, generator)
            partition, info = split_merge(*problem, anchors, generator, self.launch_rounds)
        moves = {
            "split": (info.accepted & info.split, info.split),
            "merge": (info.accepted & info.merge, info.merge),
        }
        return partition._asdict(), info.evidence, moves

    def draw_concentration(self, state: State, generator: Generator) -> State:
        prior, hyperprior = self.partition_prior(state), self._settings.concentration
        if not (isinstance(hyperprior, Gamma) and isinstance(prior, PitmanYorLaw)):
            return {}
        return {"concentration": draw_concentration(prior, counts_of(state), hyperprior, generator)}

    def adapt(self, state: State, generator: Generator, *, warming_up: bool) -> State:
        """Keep slots to spare in every chain. After warm-up they only grow, so this ends."""
        counts = counts_of(state)
        slots, clusters = counts.shape[1], int((counts > 0).sum(1).max())
        wanted = self._slots_for(clusters)
        is_tight = slots - clusters < max(2, clusters // 8)
        if not ((is_tight and wanted > slots) or (warming_up and wanted < slots)):
            return state
        statistics = pick(state["statistics"], occupied_first(counts > 0))
        state = state | {
            "labels": packed_places(counts > 0).gather(1, state["labels"]),
            "statistics": pad(statistics, (0, 0, 0, wanted - slots)),
        }
        return state | self.draw_atoms(state, generator)

    def prepare(self) -> None:
        _ = self._anchors

    def is_settled(self, state: State) -> bool:
        sizes = counts_of(state).sort(1).values
        strays = (sizes - sizes.median(0).values).abs().sum(1) / 2
        agree = strays.mean() <= _SETTLED_SHARE * self.n and strays.max() <= _STRAY_SHARE * self.n
        # Only a merge can remove a singleton, so the chains must have equally many clusters too.
        agree &= ((sizes > 0) == (sizes[0] > 0)).all()
        return len(sizes) >= _FEWEST_CHAINS_TO_AGREE and bool(agree)

    def log_joint(self, state: State) -> Tensor:
        return self.log_marginal(state) + self.log_partition_prior(state)

    def trace(self, state: State) -> dict[str, Tensor]:
        return {
            "log_posterior": self.log_joint(state),
            "n_clusters": (counts_of(state) > 0).sum(1),
            "concentration": state["concentration"],
        }

    def log_partition_prior(self, state: State) -> Tensor:
        log_prior = self.partition_prior(state).log_probability(counts_of(state))
        prior = self._settings.concentration
        if isinstance(prior, Gamma):
            return log_prior + prior.log_density(state["concentration"])
        return log_prior

    def start_partition(self, labels: Tensor, features: Features) -> State:
        """The shared part of `init`, from labels numbered 0, 1, ... in each chain."""
        prior = self._settings.concentration
        concentration = prior.shape / prior.rate if isinstance(prior, Gamma) else prior
        slots = self._slots_for(int(labels.max()) + 1)
        labels = labels[:, self.shard.rows].to(self.device)
        return {
            "labels": labels,
            "statistics": features.statistics(labels, slots),
            "concentration": self.constant(concentration, len(labels)),
        }

    def simulate_partition(self, chains: int, width: int, generator: Generator) -> State:
        """The shared part of `simulate_state`, with `width` statistics, all zero but the count."""
        prior = self._settings.concentration
        if isinstance(prior, Gamma):
            concentration = random.gamma(self.constant(prior.shape, chains), generator) / prior.rate
        else:
            concentration = self.constant(prior, chains)
        labels = self.partition_prior({"concentration": concentration}).simulate(
            concentration, generator
        )
        statistics = pad(slot_counts(labels, self.n)[..., None], (width - 1, 0))
        return {"labels": labels, "statistics": statistics, "concentration": concentration}

    def twin(self) -> Self:
        """A shallow copy that draws the same anchors, for `observe` to give other data."""
        other = copy.copy(self)
        other._anchors = self._anchors
        return other

    def constant(self, value: float | None, *shape: int) -> Tensor:
        assert value is not None, "the model was not resolved"
        return torch.full(shape, value, dtype=torch.float64, device=self.device)

    @cached_property
    def _anchors(self) -> AnchorSource:
        points, shard = self.points().to(self.device), self.shard
        return SharedAnchors(points, shard) if isinstance(shard, PartialShard) else Anchors(points)

    def _slots_for(self, clusters: int) -> int:
        return min(self.n, max(self.fewest_slots, clusters + max(3, clusters // 4)))


def counts_of(state: State) -> Tensor:
    """The size of each slot's cluster, (chain, slot)."""
    return state["statistics"][..., -1]


def joined_moves(batches: list[Moves]) -> Moves:
    """The outcomes of several batches of the same kinds of proposal, as those of one."""

    def joined(kind: str, part: int) -> Tensor:
        return torch.cat([moves[kind][part] for moves in batches], 1)

    return {kind: (joined(kind, 0), joined(kind, 1)) for kind in batches[0]} if batches else {}


def tempered(state: State, terms: Tensor) -> Tensor:
    """Statistics or natural parameters (chain, slot, feature), times each chain's power if any."""
    return terms * state["power"][:, None, None].to(terms) if "power" in state else terms


def tempered_statistics(state: State) -> Tensor:
    """The statistics as the likelihood counts them."""
    return tempered(state, state["statistics"])


def mean_over_chains(states: list[State], name: str) -> Tensor:
    """Of an entry whose shape does not depend on the slots, over all the states' chains."""
    total = torch.stack([state[name].double().sum(0) for state in states]).sum(0)
    return total / sum(len(state[name]) for state in states)

"""The half of a mixture's fused sampler that is the same for every kind of cluster."""

from abc import abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.fused import jit
from torchfclust.kernels.fused.mixture.clusters import Clusters
from torchfclust.kernels.fused.mixture.prior import PartitionPrior
from torchfclust.kernels.fused.mixture.split_merge import MERGE, SPLIT
from torchfclust.kernels.fused.mixture.sweep import Problem, Replicas, Schedule, sweep
from torchfclust.kernels.metropolis import select
from torchfclust.models.base import UNTEMPERED, FusedSampler, Ladder, Moves, State
from torchfclust.models.mixture import MixtureSampler
from torchfclust.models.partition_prior import MixtureModel
from torchfclust.priors import Gamma

SamplerT = TypeVar("SamplerT", bound=MixtureSampler)
Arrays = dict[str, NDArray[Any]]

# Curves are near each other if they are so in this many of the most varied coordinates.
_MOST_AXES = 8
# A search tries these in turn. Splits come more often, as they are the harder to find by chance.
_DISTURBANCES = ((SPLIT,), (MERGE, SPLIT), (SPLIT,), (MERGE,))
_TRIES, _SCANS_OF_A_SEARCH, _WEIGHED_SCANS = 64, 35, 10
# The estimate of a mode's log mass is good to about this much.
_CLEARLY_BETTER = 3.0


class FusedMixture(FusedSampler, Generic[SamplerT]):
    """
    Args:
        features: (1 or chain, n, feature) as the family defines them. Those of the curves with
            gaps are overwritten.
        points: (n, d) where the curves lie, to tell which are near each other.
        has_gap: (n,)
        evidence: the length of a cluster's evidence.
    """

    entries: ClassVar[tuple[str, ...]]
    """Of the state, beside the labels and the concentration: all that a sweep reads and writes."""

    traced: ClassVar[tuple[str, ...]] = ()
    """The family's own quantities."""

    schedule = Schedule(1, proposals=2, neighborhoods=4)
    """Of one scan. Its other moves take about half as long as the labels' draws."""

    can_search = True

    def __init__(
        self,
        model: MixtureModel,
        sampler: SamplerT,
        features: jit.Floats,
        points: Tensor,
        has_gap: Tensor,
        evidence: int,
    ) -> None:
        self.sampler, self._threads = sampler, jit.Threads()
        # Only the complete curves are tempered.
        self.can_temper = 2 * int(has_gap.sum()) <= len(has_gap)
        problem = Problem(
            features,
            as_floats(points.T[points.var(0).argsort(descending=True, stable=True)[:_MOST_AXES]]),
            has_gap.numpy().copy(),
            np.flatnonzero(has_gap.numpy()) if has_gap.any() else None,
            _partition_prior(model, sampler.n),
        )
        threads, width = range(self._threads.count), features.shape[2]
        self._problems = [
            problem._replace(features=features.copy()) if thread and has_gap.any() else problem
            for thread in threads
        ]
        self._clusters = [Clusters.for_curves(sampler.n, width, evidence) for _ in threads]
        example = sampler.init(torch.zeros(len(features), sampler.n).long(), random.seeded(0))
        self._allocate(example, UNTEMPERED)
        self._kernel = jit.load(sweep, 0, 0, *self._arguments[0], Schedule(0))

    @abstractmethod
    def family(self, state: Arrays, slots: int) -> Any:
        """A `Family` for one thread, that reads and writes these arrays of `entries`."""

    def sweep(
        self, state: State, generator: Generator, scans: int = 1, ladder: Ladder = UNTEMPERED
    ) -> tuple[State, State, Moves]:
        state = self.run(state, generator, self.schedule._replace(scans=scans), ladder)
        return state, self._trace(state["concentration"]), self._moves()

    def search(self, state: State, generator: Generator, effort: int = 1) -> State:
        """Force a split or a merge, let the other clusters adjust, and compare the modes' masses.

        Among hundreds of curves, split-merge seldom accepts even a change that would pay well once
        the neighbouring clusters had adjusted. Each chain searches by itself, and stays unless it
        gains clearly, so chains that end in modes of like mass still disagree.
        """
        turn = int(random.integers(len(_DISTURBANCES), (), state["labels"], generator))
        state = other = self.run(state, generator, Schedule(_WEIGHED_SCANS, weighed=_WEIGHED_SCANS))
        before = self._replicas.log_masses.copy()
        for forced in _DISTURBANCES[turn]:
            other = self.run(other, generator, Schedule(1, _TRIES, forced=forced))
        scans = effort * _SCANS_OF_A_SEARCH - _WEIGHED_SCANS
        other = self.run(other, generator, Schedule(scans, weighed=_WEIGHED_SCANS))
        gain = torch.from_numpy(self._replicas.log_masses - before) / _WEIGHED_SCANS
        return {name: select(gain > _CLEARLY_BETTER, other[name], state[name]) for name in state}

    def run(
        self, state: State, generator: Generator, schedule: Schedule, ladder: Ladder = UNTEMPERED
    ) -> State:
        """The new state. What else the kernel reports stays in its arrays until the next call."""
        if (len(state["labels"]), len(ladder)) != self._shape:
            self._allocate(state, ladder)
        replicas, chains = self._replicas, len(self._replicas.seeds)
        for name, array in self._state.items():
            array[:] = state[name].numpy()
        replicas.log_masses[:] = replicas.outcomes[:] = replicas.swaps[:] = 0
        replicas.ladder[:] = ladder
        replicas.rows[:] = np.arange(replicas.rows.size).reshape(-1, chains).T
        replicas.seeds[:] = random.integers(2**32, (chains,), state["labels"], generator).numpy()

        self._threads.share(self._kernel, chains, [(*own, schedule) for own in self._arguments])

        order = replicas.rows.T.ravel()
        return {
            name: torch.from_numpy(array[order]).to(state[name].dtype)
            for name, array in self._state.items()
        }

    def complete(self, state: State, generator: Generator) -> State:
        labels, sampler = state["labels"], self.sampler
        slots = sampler._slots_for(int(labels.max()) + 1)
        state = state | {"statistics": sampler.features(state).statistics(labels, slots)}
        return state | self.draw_atoms(state, generator)

    def draw_atoms(self, state: State, generator: Generator) -> State:
        return self.sampler.draw_atoms(state, generator)

    def _allocate(self, state: State, ladder: Ladder) -> None:
        """The arrays that the kernel works in, which last while the state keeps its shape."""
        rows, rungs = self._shape = len(state["labels"]), len(ladder)
        chains = rows // rungs
        self._state: Arrays = {
            name: as_floats(state[name])
            if state[name].is_floating_point()
            else state[name].numpy().copy()
            for name in ("labels", "concentration", *self.entries)
        }
        self._replicas = Replicas(
            self._state["labels"],
            self._state["concentration"],
            np.ones(rungs),
            np.zeros((chains, rungs), dtype=np.int64),
            np.zeros(chains, dtype=np.int64),
            np.zeros((chains, 2 + len(self.traced))),
            np.zeros(chains),
            np.zeros((chains, rungs, 2, 2), dtype=np.int64),
            np.zeros((chains, rungs, 2), dtype=np.int64),
        )
        self._arguments = [
            (self.family(self._state, len(clusters.sizes)), problem, self._replicas, clusters)
            for problem, clusters in zip(self._problems, self._clusters, strict=True)
        ]

    def _trace(self, concentration: Tensor) -> State:
        clusters, log_posterior, *own = self._replicas.traces.T
        named = {"log_posterior": log_posterior, "n_clusters": clusters}
        named |= {
            "concentration": concentration.numpy()[: len(clusters)],
            **dict(zip(self.traced, own, strict=True)),
        }
        # Counts are whole numbers in the tensor engine's traces too.
        return {
            name: torch.from_numpy(values.astype(np.int64 if name.startswith("n_") else float))
            for name, values in named.items()
        }

    def _moves(self) -> Moves:
        outcomes, swaps = self._replicas.outcomes, self._replicas.swaps
        counts = {"split": outcomes[:, :1, 0], "merge": outcomes[:, :1, 1]}
        counts |= {"swap": swaps[:, :-1]} if swaps.shape[1] > 1 else {}
        return {
            kind: (torch.from_numpy(both[..., 0].copy()), torch.from_numpy(both[..., 1].copy()))
            for kind, both in counts.items()
        }


def as_floats(values: Tensor) -> jit.Floats:
    """A copy in the one form that the kernels are compiled for."""
    return np.array(values.double().numpy(), order="C")


def _partition_prior(model: MixtureModel, n: int) -> PartitionPrior:
    law = model.partition_law(n, torch.ones(1, dtype=torch.float64))
    table = law.log_count_weights(torch.zeros(1, n if law.discount < 0 else 0).double())[0]
    prior = model.concentration
    shape, rate = (prior.shape, prior.rate) if isinstance(prior, Gamma) else (0, 0)
    return PartitionPrior(float(law.discount), float(shape), float(rate), as_floats(table))

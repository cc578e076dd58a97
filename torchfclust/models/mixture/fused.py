"""The half of a mixture's fused sampler that is the same for every kind of cluster."""

from abc import abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import UNTEMPERED, FusedSampler, Ladder, State, Sweep, seeds_for
from torchfclust.kernels.fused import jit
from torchfclust.kernels.fused.mixture.clusters import Clusters
from torchfclust.kernels.fused.mixture.prior import FusedPrior
from torchfclust.kernels.fused.mixture.split_merge import MERGE, SPLIT
from torchfclust.kernels.fused.mixture.sweep import Problem, Replicas, Schedule, sweep
from torchfclust.kernels.metropolis import select
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.mixture.sampler import MixtureSampler
from torchfclust.priors import Gamma

SamplerT = TypeVar("SamplerT", bound=MixtureSampler)
Arrays = dict[str, NDArray[Any]]

# Curves are near each other if they are so in this many of the most varied coordinates.
_MOST_AXES = 8
# A search tries these in turn. Splits come more often, as they are the harder to find by chance.
_DISTURBANCES = ((SPLIT,), (MERGE, SPLIT), (SPLIT,), (MERGE,))
_TRIES, _SCANS_OF_A_SEARCH, _WEIGHED_SCANS = 64, 35, 10
# A mode must gain this much in log mass, which is about the error of its estimate.
_CLEARLY_BETTER = 3.0
# A mode this far below the best, in an estimate from so many scans, holds under 1% of the mass.
_NEGLIGIBLE, _RESCUE_SCANS = 5.0, 100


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
        # Only the complete curves are tempered, so it helps little unless they are the majority.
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
        self._allocate(example, 1, len(features), 1)
        self._kernel = jit.load(sweep, 0, 0, *self._arguments[0], Schedule(0))

    @abstractmethod
    def family(self, state: Arrays, slots: int) -> Any:
        """A `Family` for one thread, that reads and writes these arrays of `entries`."""

    def sweeps(self, state: State, seeds: Tensor, scans: int, ladder: Ladder) -> list[Sweep]:
        # The kernel keeps float64 from one sweep to the next, where separate calls would round.
        is_rounded = any(
            state[name].dtype == torch.float32 and state[name].numel() for name in self._state
        )
        made: list[Sweep] = []
        for some in seeds.split(1 if is_rounded else len(seeds)):
            schedule = self.schedule._replace(scans=scans, sweeps=len(some))
            made += self._call(made[-1].state if made else state, some, schedule, ladder)
        return made

    def search(self, state: State, generator: Generator, effort: int = 1) -> State:
        """Force a split or a merge, let the other clusters adjust, and compare the modes' masses.

        Among hundreds of curves, split-merge seldom accepts even a change that would pay well once
        the neighbouring clusters had adjusted. Each chain searches by itself, and stays unless it
        gains clearly, so chains that end in modes of like mass still disagree.
        """
        chains = len(state["labels"])
        turn = int(random.integers(len(_DISTURBANCES), (), state["labels"], generator))
        state = other = self.run(state, generator, Schedule(_WEIGHED_SCANS, weighed=_WEIGHED_SCANS))
        before = self._replicas.log_masses[:chains].copy()
        for forced in _DISTURBANCES[turn]:
            other = self.run(other, generator, Schedule(1, _TRIES, forced=forced))
        scans = effort * _SCANS_OF_A_SEARCH - _WEIGHED_SCANS
        other = self.run(other, generator, Schedule(scans, weighed=_WEIGHED_SCANS))
        gain = torch.from_numpy(self._replicas.log_masses[:chains] - before) / _WEIGHED_SCANS
        return {name: select(gain > _CLEARLY_BETTER, other[name], state[name]) for name in state}

    def rescue(self, state: State, generator: Generator) -> State:
        """A chain whose mode has clearly less mass than two others' goes on from one of those.

        Chains in modes of like mass stay, and so do all if only one has found the best mode. The
        diagnostics then still see that the posterior is hard to sample.
        """
        chains, scans = len(state["labels"]), _RESCUE_SCANS
        state = self.run(state, generator, Schedule(scans, weighed=scans))
        masses = torch.from_numpy(self._replicas.log_masses[:chains] / scans)
        is_good = masses >= masses.max() - _NEGLIGIBLE
        # Chains that have data of their own have no mode in common.
        if is_good.sum() < 2 or len(self._problems[0].features) > 1:
            return state
        good, own = is_good.nonzero()[:, 0], torch.arange(chains)
        source = own.where(is_good, good[(~is_good).cumsum(0) % len(good)])
        return {name: value[source] for name, value in state.items()}

    def run(
        self, state: State, generator: Generator, schedule: Schedule, ladder: Ladder = UNTEMPERED
    ) -> State:
        """The state after one sweep with other moves than the usual."""
        return self._call(state, seeds_for(state, ladder, generator), schedule, ladder)[0].state

    def complete(self, state: State, generator: Generator) -> State:
        labels, sampler = state["labels"], self.sampler
        slots = sampler._slots_for(int(labels.max()) + 1)
        state = state | {"statistics": sampler.features(state).statistics(labels, slots)}
        return state | self.draw_atoms(state, generator)

    def draw_atoms(self, state: State, generator: Generator) -> State:
        return self.sampler.draw_atoms(state, generator)

    def traces(self, draws: slice) -> Arrays:
        """(draw,) in the data's units."""
        replicas = self._replicas
        clusters, log_posterior, *own = replicas.traces[draws].T
        named = {"log_posterior": log_posterior, "n_clusters": clusters}
        named["concentration"] = replicas.concentration[replicas.rows[draws, 0]]
        named |= dict(zip(self.traced, own, strict=True))
        # Counts are whole numbers in the tensor engine's traces too.
        return {
            name: values.astype(np.int64 if name.startswith("n_") else float)
            for name, values in named.items()
        }

    def _call(self, state: State, seeds: Tensor, schedule: Schedule, ladder: Ladder) -> list[Sweep]:
        (sweeps, chains), rungs, draws = seeds.shape, len(ladder), slice(seeds.numel())
        if (chains, rungs) != self._shape or draws.stop > len(self._replicas.seeds):
            self._allocate(state, sweeps, chains, rungs)
        replicas = self._replicas
        for name, array in self._state.items():
            array[: chains * rungs] = state[name].numpy()
        replicas.log_masses[:] = replicas.outcomes[:] = replicas.swaps[:] = 0
        replicas.ladder[:], replicas.seeds[draws] = ladder, seeds.flatten().numpy()
        rows = replicas.rows[draws].reshape(sweeps, chains, rungs).transpose(0, 2, 1)
        rows[:] = np.arange(rows.size).reshape(rows.shape)

        self._threads.share(self._kernel, chains, [(*own, schedule) for own in self._arguments])
        return self._read(rows.reshape(sweeps, -1), state)

    def _read(self, order: jit.Integers, like: State) -> list[Sweep]:
        """What the kernel left, where `order` (sweep, replica) gives the rows of each state."""
        replicas, sweeps = self._replicas, len(order)
        draws = slice(sweeps * replicas.chains)

        def by_sweep(values: NDArray[Any]) -> Tensor:
            return torch.from_numpy(values.copy()).unflatten(0, (sweeps, -1))

        def each(batch: State) -> list[State]:
            return [dict(zip(batch, own, strict=True)) for own in zip(*batch.values(), strict=True)]

        states = {
            name: torch.from_numpy(own[order]).to(like[name].dtype)
            for name, own in self._state.items()
        }
        traces = {name: by_sweep(values) for name, values in self.traces(draws).items()}
        outcomes = replicas.outcomes[draws, :1]
        counts = {"split": outcomes[:, :, 0], "merge": outcomes[:, :, 1]}
        counts |= {"swap": replicas.swaps[draws, :-1]} if len(replicas.ladder) > 1 else {}
        accepted, proposed = (
            each({kind: by_sweep(both[..., side]) for kind, both in counts.items()})
            for side in range(2)
        )
        moves = [
            {kind: (taken[kind], made[kind]) for kind in counts}
            for taken, made in zip(accepted, proposed, strict=True)
        ]
        return list(map(Sweep, each(states), each(traces), moves))

    def _allocate(self, like: State, sweeps: int, chains: int, rungs: int) -> None:
        """The arrays that the kernel works in, which last until they no longer fit."""
        self._shape, draws = (chains, rungs), sweeps * chains
        self._state: Arrays = {}
        for name in ("labels", "concentration", *self.entries):
            dtype = np.float64 if like[name].is_floating_point() else like[name].numpy().dtype
            self._state[name] = np.zeros((draws * rungs, *like[name].shape[1:]), dtype)
        self._replicas = Replicas(
            chains,
            tuple(
                own.view(np.uint8).reshape(len(own), own[0].nbytes) for own in self._state.values()
            ),
            self._state["labels"],
            self._state["concentration"],
            np.ones(rungs),
            np.zeros((draws, rungs), dtype=np.int64),
            np.zeros(draws, dtype=np.int64),
            np.zeros((draws, 2 + len(self.traced))),
            np.zeros(draws),
            np.zeros((draws, rungs, 2, 2), dtype=np.int64),
            np.zeros((draws, rungs, 2), dtype=np.int64),
        )
        self._arguments = [
            (self.family(self._state, len(clusters.sizes)), problem, self._replicas, clusters)
            for problem, clusters in zip(self._problems, self._clusters, strict=True)
        ]


def as_floats(values: Tensor) -> jit.Floats:
    """A copy in the one form that the kernels are compiled for."""
    return np.array(values.double().numpy(), order="C")


def _partition_prior(model: MixtureModel, n: int) -> FusedPrior:
    prior = model.partition_law(n, torch.ones(1, dtype=torch.float64))
    table = prior.log_count_weights(torch.zeros(1, n if prior.discount < 0 else 0).double())[0]
    hyperprior = model.concentration
    shape, rate = (hyperprior.shape, hyperprior.rate) if isinstance(hyperprior, Gamma) else (0, 0)
    return FusedPrior(float(prior.discount), float(shape), float(rate), as_floats(table))

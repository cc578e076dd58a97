"""What the nested mixture's kept states say about curves, in the data's units.

Functions of x use only the atoms that hold a cluster's points. The others are draws from the prior,
whose tails are so heavy that no variance function would exist.
"""

import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data import Data
from torchfclust.data.observations import Observations
from torchfclust.errors import InputError
from torchfclust.interface import State
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.linalg import invert_lower
from torchfclust.models.nested import new_curves
from torchfclust.models.nested.conditionals import Conditionals
from torchfclust.models.nested.points.ranges import narrow_curves
from torchfclust.models.nested.priors.atoms import point_features
from torchfclust.models.nested.sweep import NestedSweep, points_of

# Averages over states use this many chains in all, since each reads every atom at every position.
_CHAINS_AVERAGED = 128
_TILE_VALUES = 2**21


class NestedSampler(NestedSweep):
    def conditionals(
        self, state: State, slots: Tensor, x: Tensor, generator: Generator
    ) -> Conditionals:
        """For slots (chain, i), at x: (m, predictor) for all, or (i, m, predictor) for each."""
        p, counts = self.base.predictors, points_of(state)
        log_weights = self.weights(state).draw(counts, generator)[0]
        # A cluster whose curves have no points follows the prior, and so keeps every atom.
        unused = (counts == 0) & (counts > 0).any(2, keepdim=True)
        log_weights = pick(log_weights.masked_fill(unused, -math.inf), slots)
        maps = pick(self._sharp_maps(state, generator), slots * (not self.is_common))
        lifted = torch.nn.functional.pad((x - self.center[:p]) / self.scale[:p], (1, 0), value=1.0)
        lifted = lifted.expand(slots.shape[1], -1, -1)

        of_x, roots = maps[..., :p, : 1 + p], invert_lower(maps[..., p:, 1 + p :])
        distance = torch.einsum("ciard,imd->cimar", of_x, lifted).square().sum(-1)
        log_weights = log_weights + of_x.diagonal(1, -2, -1).log().sum(-1)
        lines = torch.einsum("ciard,imd->cimar", -roots @ maps[..., p:, : 1 + p], lifted)
        return Conditionals(
            (log_weights[:, :, None] - distance / 2).softmax(-1),
            self.center[p:] + self.scale[p:] * lines,
            self.scale[p:, None] * roots[:, :, None],
        )

    def atoms_used(self, state: State) -> Tensor:
        """(chain, slot) how many atoms hold each slot's points."""
        return (points_of(state) > 0).sum(2)

    def draw_cluster_curves(
        self, state: State, slots: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        means, values = [], []
        for part in self._tiles(state, slots):
            conditionals = self.conditionals(state, part, self._grid, generator)
            means.append(conditionals.mean())
            values.append(conditionals.draw(generator))
        return torch.cat(means, 1).squeeze(-1), torch.cat(values, 1).squeeze(-1)

    def denoised(self, states: list[State]) -> Tensor:
        generator, total, chains = random.seeded(0), torch.zeros(()), 0
        for state in _some(states):
            every = torch.arange(points_of(state).shape[1]).expand(len(state["labels"]), -1)
            tiles = self._tiles(state, every)
            means = [self.conditionals(state, part, self._grid, generator).mean() for part in tiles]
            total = total + pick(torch.cat(means, 1), state["labels"]).sum(0)
            chains += len(every)
        return (total / chains).squeeze(-1)

    def imputed(self, states: list[State]) -> Tensor:
        gaps, generator = _gaps(self.curves), random.seeded(0)
        means = [self._at(state, gaps, generator).mean() for state in _some(states)]
        return torch.cat(means).mean(0)[:, 0][gaps.z[:, gaps.predictors :].isnan()]

    def draw_missing(self, states: list[State], new: Data | None, generator: Generator) -> Tensor:
        gaps, drawn = _gaps(self.curves if new is None else new), []
        for state in states if new is None else self._with_new_curves(states, new, generator):
            values = self._at(state, gaps, generator).draw(generator)[:, :, 0]
            drawn.append(values[:, gaps.z[:, gaps.predictors :].isnan()])
        return torch.cat(drawn)

    def estimates(self, states: list[State]) -> dict[str, Tensor]:
        atoms = torch.cat([self.atoms_used(state).gather(1, state["labels"]) for state in states])
        return {
            "atoms": atoms.double().mean(0),
            "one_atom": (atoms == 1).double().mean(0),
            "narrow": narrow_curves(Observations.of(self.curves), self.n),
        }

    def log_likelihoods(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        new, p, d = Observations.every(curves), self.base.predictors, len(self.center)
        if (new.predictors, new.z.shape[1]) != (p, d):
            raise InputError(
                f"the new curves have {new.predictors} predictors and "
                f"{new.z.shape[1] - new.predictors} responses, but the run's have {p} and {d - p}"
            )
        chunks, generator = self.chunks_of(curves), random.seeded(0)
        for state in states:
            priors = self.base.atoms(state), self.weights(state)
            yield new_curves.log_likelihoods(chunks, state, *priors, generator)

    def log_likelihood_of(self, labels: Tensor, state: State) -> Tensor:
        raise InputError(
            "NestedMixture cannot score a partition, since the likelihood of a cluster of curves "
            "has no closed form; posterior.similarity() and credible_ball() show the alternatives"
        )

    def _sharp_maps(self, state: State, generator: Generator) -> Tensor:
        """Atoms redrawn without the resolution's blur, which serves only to group the curves."""
        if not self.coarse.any():
            return state["maps"]
        origin, p = torch.zeros_like(self.coarse), self.base.predictors
        added = point_features(origin, self.coarse, p) - point_features(origin, origin, p)
        moments = self.pooled(state["moments"])
        return self.base.atoms(state).draw(moments - moments[..., :1] * added, generator)

    @property
    def _grid(self) -> Tensor:
        return self.curves.grid.view(len(self.curves.grid), -1)

    def _tiles(self, state: State, slots: Tensor) -> tuple[Tensor, ...]:
        each = len(slots) * len(self._grid) * points_of(state).shape[2]
        return slots.split(max(1, _TILE_VALUES // each), 1)

    def _at(self, state: State, gaps: Observations, generator: Generator) -> Conditionals:
        x = gaps.z[:, None, : gaps.predictors]
        return self.conditionals(state, state["labels"][:, gaps.curve], x, generator)

    def _with_new_curves(
        self, states: list[State], new: Data, generator: Generator
    ) -> Iterator[State]:
        """States whose labels are the new curves', with one more slot for each to be alone in."""
        for state, chances in zip(states, self.predict(states, new), strict=True):
            slots, atoms = points_of(state).shape[1], self.base.atoms(state)
            labels = random.categorical(chances.log(), generator, 1)
            labels = labels.where(labels < slots, slots + torch.arange(len(new)))
            own = new_curves.alone(
                self.chunks_of(new), state, atoms, self.weights(state), generator
            )
            state = state | {"labels": labels, "moments": torch.cat([state["moments"], own[1]], 1)}
            yield state | self.draw_atoms(state, generator)


def _some(states: list[State]) -> list[State]:
    return states[:: -(-len(states) * len(states[0]["labels"]) // _CHAINS_AVERAGED)]


def _gaps(curves: Data) -> Observations:
    every = Observations.every(curves)
    return every.select(every.z.isnan().any(1))

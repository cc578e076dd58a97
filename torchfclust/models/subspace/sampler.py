"""The subspace mixture's sweep.

Beside the partition, the state holds, in float64 and in the units of the scores:

    means       (chain, slot, d)
    precision   (chain, slot, d, d)
    imputed     (chain, g, d) the points of the curves that have gaps
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor

from torchfclust import kernels, random
from torchfclust.data import Curves, Data, as_curves
from torchfclust.data.standardize import some_rows
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, Moves, State
from torchfclust.kernels.allocation.shard import PartialShard
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.families.niw import Gaussians
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.mixture.sampler import (
    MixtureSampler,
    counts_of,
    joined_moves,
    mean_over_chains,
    tempered,
    tempered_statistics,
)
from torchfclust.models.subspace.missing import MissingPoints
from torchfclust.models.subspace.own_features import OwnFeatures
from torchfclust.models.subspace.points import Points
from torchfclust.models.subspace.pointwise import curve_noise_variance, draw_pointwise
from torchfclust.models.subspace.predictive import NewCurves
from torchfclust.models.subspace.projection import Projection

# Up to this size a sweep's cost is mostly that of launching its operations, and the posterior has
# many partitions to visit. It then pays to do more in a sweep, and with better proposals.
MOST_CURVES_OF_SMALL_DATA = 2000
# A sweep of small data is four scans of the labels, and these end with split-merge. Labels mix
# slowly given the atoms, and a scan costs a fraction of a split-merge move, so scans are repeated.
_SCANS_OF_SMALL_DATA = (False, True, False, True)
# Another device or batch size may round a unit-variance score differently, but by less than this.
_CHECKED_CURVES, _SAME_SCORE = 32, 0.05


class SubspaceSampler(MixtureSampler):
    # A split's two clusters need more rounds of fitting when they have covariances as well.
    launch_rounds = 6

    def __init__(
        self,
        model: MixtureModel,
        projection: Projection,
        curves: Curves,
        calibration: Calibration,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        super().__init__(model, len(curves), device, dtype)
        self._values = curves.values
        self._has_gap = curves.values.isnan().any(1)
        self._is_small = self.n <= MOST_CURVES_OF_SMALL_DATA
        self.can_temper = not self._has_gap.any()
        self.projection, self._saved_points = projection, calibration.get("scores")
        self.family = kernels.NormalInverseWishart(
            float(calibration["mean_precision"]),
            float(calibration["degrees"]),
            calibration["scale"][None].to(device),
        )

    @cached_property
    def data(self) -> Points:
        gappy = self._values[self._has_gap], self._guessed_points[self._has_gap]
        observations = self.projection.observations(*gappy)
        return Points(self.points()[~self._has_gap].to(self.device), observations, self._has_gap)

    def points(self) -> Tensor:
        return self._guessed_points.to(self.dtype)

    def features(self, state: State) -> kernels.Features:
        return self.data.features(state["imputed"]).summed(self.shard, self.dtype)

    def hold_only(self, shard: PartialShard) -> None:
        self.shard = shard
        self._values, self._has_gap = self._values[shard.rows], self._has_gap[shard.rows]
        if self._saved_points is not None:
            self._saved_points = self._saved_points[shard.rows]

    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        outcomes = []
        scans = _SCANS_OF_SMALL_DATA if split_merge and self._is_small else (split_merge,)
        for has_split_merge in scans:
            update = self.draw_labels_and_points(state, generator)
            features = self.features(update)
            state = state | update | self.tally(state, update["labels"], features, recount)
            if has_split_merge:
                update, moves = self.draw_partition(state, features, generator)
                state |= update
                outcomes.append(moves)
            state |= self.draw_atoms(state, generator)
        return state | self.draw_concentration(state, generator), joined_moves(outcomes)

    def draw_labels_and_points(self, state: State, generator: Generator) -> State:
        prior, own = self.partition_prior(state), random.for_curves(generator)
        log_weights = kernels.draw_slot_weights(counts_of(state), prior, generator)
        if "power" in state:
            natural, features = tempered(state, _atoms(state).natural()), self.features(state)
            labels = kernels.allocate(features, state["labels"], log_weights, natural, own)
            return {"labels": labels, "imputed": state["imputed"]}
        labels, imputed = self.data.allocate(state["labels"], log_weights, _atoms(state), own)
        return {"labels": labels, "imputed": imputed}

    def draw_partition(
        self, state: State, features: kernels.Features, generator: Generator
    ) -> tuple[State, Moves]:
        evidence = self.family.evidence(tempered_statistics(state))

        def predictive(sides: Tensor, curves: Tensor) -> Tensor:
            return tempered(state, self.family.log_predictive(tempered(state, sides), curves))

        sequential = predictive if self._is_small else None
        partition, _, moves = self.split_or_merge(
            state, features, evidence, self.family, generator, sequential
        )
        return partition, moves

    def draw_atoms(self, state: State, generator: Generator) -> State:
        return self.family.draw(tempered_statistics(state), generator)._asdict()

    def init(self, labels: Tensor, generator: Generator) -> State:
        state = {"imputed": self.data.stand_ins(len(labels))}
        state = self.start_partition(labels, self.features(state)) | state
        return state | self.draw_atoms(state, generator)

    def log_marginal(self, state: State) -> Tensor:
        return self.family.evidence(tempered_statistics(state)).sum((1, 2))

    def log_joint(self, state: State) -> Tensor:
        observations = self.shard.total(self.data.observations.log_density(state["imputed"]).sum(1))
        return self.log_marginal(state) + observations + self.log_partition_prior(state)

    def simulate_state(self, chains: int, generator: Generator) -> State:
        d = self.family.scale.shape[-1]
        partition = self.simulate_partition(chains, d + d * d + 1, generator)
        atoms = self.family.draw(torch.zeros_like(partition["statistics"]), generator)
        return partition | atoms._asdict() | {"imputed": self.data.stand_ins(chains)}

    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        """(chain, n, d): the points of the complete curves, and observations of the others."""
        atoms, labels, rows = _atoms(state), state["labels"], self.data.incomplete
        means = pick(atoms.means, labels)
        noise = random.normal((*means.shape, 1), means, generator)
        points = means + (pick(atoms.root(), labels) @ noise)[..., 0]
        observed = self.data.observations.simulate(points[:, rows], generator)
        return points.index_copy(1, rows, observed)

    def observe(self, data: Tensor) -> Self:
        other, exact = self.twin(), data[:, self.data.complete].to(self.dtype)
        observations = self.data.observations._replace(values=data[:, self.data.incomplete])
        other.data = Points(exact, observations, self._has_gap)
        return other

    def draw_cluster_curves(
        self, state: State, slots: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        return draw_pointwise(self._values, state["labels"], slots, generator)

    def draw_missing(self, states: list[State], new: Data | None, generator: Generator) -> Tensor:
        points = MissingPoints(self._values, states)
        if new is None:
            return points.draw(generator)
        return points.draw_new(as_curves(new).values, lambda of: self.predict(of, new), generator)

    def denoised(self, states: list[State]) -> Tensor:
        complete = self._values.masked_scatter(self._values.isnan(), self.imputed(states))
        return self.projection.denoise(complete)

    def imputed(self, states: list[State]) -> Tensor:
        if not self._has_gap.any():
            return self._values.new_empty(0)
        return MissingPoints(self._values, states).mean()

    def estimates(self, states: list[State]) -> dict[str, Tensor]:
        scores = self._guessed_points.clone()
        scores[self._has_gap] = mean_over_chains(states, "imputed")
        layout = {"level": self.projection.basis.levels, "span": self.projection.basis.spans}
        noise = {"curve_noise_variance": curve_noise_variance(self._values, states)}
        return {"scores": scores, "leverage": self.projection.leverage()} | layout | noise

    def with_features(self, own: OwnFeatures, device: torch.device) -> Self:
        """With the user's function again, if it gives the scores that were saved."""
        other, rows = copy.copy(self), some_rows(torch.arange(self.n), _CHECKED_CURVES)
        other.projection = self.projection.with_features(own, device)
        error = other.projection.points(self._values[rows]) - self._guessed_points[rows]
        if error.abs().max() > _SAME_SCORE:
            raise InputError(
                "features does not give the scores that the run was fitted with: "
                "it must be the same function, with the same weights"
            )
        return other

    def log_likelihoods(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        new = NewCurves(as_curves(curves).values, self.projection, self.family, self._farthest)
        return (new.log_likelihoods(_atoms(state)) for state in states)

    @cached_property
    def _guessed_points(self) -> Tensor:
        saved = self._saved_points
        return self.projection.points(self._values) if saved is None else saved

    @cached_property
    def _farthest(self) -> Tensor:
        return self.projection.remoteness(self._values).nan_to_num(0.0, 0.0).quantile(0.99)


def _atoms(state: State) -> Gaussians:
    return Gaussians(state["means"], state["precision"])

"""A whole mixture model from a cluster family alone.

For curve i in cluster k, whose parameters θ_k have a conjugate prior:

    log p(curve_i | θ_k) = statistics(curve_i) · natural(θ_k) + a term without θ_k
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import kernels
from torchfclust.data import Curves, Data
from torchfclust.data.standardize import Units, fill_gaps
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, Moves, State, optional
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.families.base import IndependentClusters
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.mixture.sampler import MixtureSampler, counts_of


@dataclass(frozen=True, kw_only=True)
class ConjugateMixture(MixtureModel[Curves]):
    """The base class of a mixture whose clusters are an exponential family with a conjugate prior.

    Write the four abstract methods. Each takes and returns float64 tensors on the run's device,
    with any leading axes. The sampler, split-merge, the partition prior and prediction come with
    the class. Its settings are `partition`, `concentration`, `discount` and `expected_clusters`, as
    for `WaveletMixture`. docs/own-model.md has an example.
    """

    @abstractmethod
    def statistics(self, values: Tensor) -> Tensor:
        """Curves (..., m), with NaN for gaps, to their sufficient statistics (..., s)."""

    @abstractmethod
    def log_marginal(self, sums: Tensor) -> Tensor:
        """A cluster's summed statistics (..., s) to its log marginal likelihood (...).

        It may leave out the prior's normalising constant, and any term that is a sum over curves.
        """

    @abstractmethod
    def draw_parameters(self, sums: Tensor, generator: Generator) -> Tensor:
        """(..., p) from the posterior given sums (..., s), which is the prior if they are zero."""

    @abstractmethod
    def natural(self, parameters: Tensor) -> Tensor:
        """(..., p) to (..., s), whose product with a curve's statistics is its log likelihood."""

    @optional("bands or denoising")
    def mean_curve(self, parameters: Tensor) -> Tensor:
        """(..., p) to the expected curve (..., m)."""

    @optional("bands or simulation")
    def draw_curves(self, parameters: Tensor, generator: Generator) -> Tensor:
        """A curve (..., m) from the likelihood at each of the parameters (..., p)."""

    def bind(
        self, curves: Curves, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> "ConjugateSampler":
        return ConjugateSampler(self, curves, device)

    def calibrate(self, curves: Curves) -> Calibration:
        self._features(curves.values)  # to refuse unsuitable curves before anything is written
        return {}

    def _features(self, values: Tensor) -> Tensor:
        """The statistics and then a 1, as the kernels take them."""
        statistics, name = self.statistics(values), type(self).__name__
        if statistics.shape[:-1] != values.shape[:-1]:
            shapes = f"{tuple(values.shape)} to {tuple(statistics.shape)}"
            raise InputError(f"{name}.statistics may change only the last axis, but takes {shapes}")
        if values.is_cpu and not statistics.isfinite().all():
            gaps = ": it must allow for the curves' gaps, which are NaN" * bool(
                values.isnan().any()
            )
            raise InputError(f"{name}.statistics gives values that are not finite{gaps}")
        return pad(statistics.double(), (0, 1), value=1.0)

    def _natural(self, parameters: Tensor) -> Tensor:
        # A drawn probability can round to 0, and its log times a statistic of 0 would be NaN.
        return pad(self.natural(parameters).clamp(-1e100, 1e100), (0, 1))

    def _evidence(self, features: Tensor) -> Tensor:
        """The log marginal likelihood (...) of summed features (..., s + 1); zero for no curves."""
        sums = features[..., :-1]
        return self.log_marginal(sums) - self.log_marginal(sums.new_zeros(sums.shape[-1]))


@dataclass
class _Family(IndependentClusters):
    """The model as the `ClusterFamily` that split-merge takes."""

    model: ConjugateMixture
    generator: Generator

    def evidence(self, statistics: Tensor) -> Tensor:
        return self.model._evidence(statistics)[..., None]

    def fit_roughly(self, statistics: Tensor) -> Tensor:
        # A random fit is valid too: a split and its reverse merge draw it in the same way.
        parameters = self.model.draw_parameters(statistics[..., :-1], self.generator)
        return self.model._natural(parameters)


class ConjugateSampler(MixtureSampler):
    """Beside the partition, the state holds each slot's "parameters" (chain, slot, p)."""

    def __init__(self, model: ConjugateMixture, curves: Curves, device: torch.device) -> None:
        super().__init__(model, len(curves), device, torch.float64)
        self.model, self._values = model, curves.values

    @cached_property
    def _data(self) -> kernels.Features:
        return kernels.Features(self.model._features(self._values.to(self.device)))

    def features(self, state: State) -> kernels.Features:
        return self._data

    def points(self) -> Tensor:
        return fill_gaps(Units.of(self._values).standardize(self._values))

    def init(self, labels: Tensor, generator: Generator) -> State:
        state = self.start_partition(labels, self._data)
        return state | self.draw_atoms(state, generator)

    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        labels = self.draw_labels(state, generator)
        state = state | {"labels": labels} | self.tally(state, labels, self._data, recount)
        update, moves = self.draw_partition(state, generator) if split_merge else ({}, {})
        state |= update
        state |= self.draw_atoms(state, generator)
        return state | self.draw_concentration(state, generator), moves

    def draw_labels(self, state: State, generator: Generator) -> Tensor:
        prior = self.partition_prior(state)
        log_weights = kernels.draw_slot_weights(counts_of(state), prior, generator)
        natural = self.model._natural(state["parameters"])
        return kernels.allocate(self._data, state["labels"], log_weights, natural, generator)

    def draw_partition(self, state: State, generator: Generator) -> tuple[State, Moves]:
        family = _Family(self.model, generator)
        evidence = family.evidence(state["statistics"])
        partition, _, moves = self.split_or_merge(state, self._data, evidence, family, generator)
        return partition, moves

    def draw_atoms(self, state: State, generator: Generator) -> State:
        return {"parameters": self.model.draw_parameters(state["statistics"][..., :-1], generator)}

    def log_marginal(self, state: State) -> Tensor:
        return self.model._evidence(state["statistics"]).sum(1)

    def log_likelihoods(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        new, evidence = self.model._features(curves.values), self.model._evidence
        for state in states:
            slots = pad(state["statistics"], (0, 0, 0, 1))[:, :, None].unbind(1)
            yield torch.stack([evidence(sums + new) - evidence(sums) for sums in slots], 1)

    def draw_cluster_curves(
        self, state: State, slots: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        parameters = self.model.draw_parameters(
            pick(state["statistics"], slots)[..., :-1], generator
        )
        return self.model.mean_curve(parameters), self.model.draw_curves(parameters, generator)

    def denoised(self, states: list[State]) -> Tensor:
        total = torch.zeros_like(self._values)
        for state in states:
            means = self.model.mean_curve(state["parameters"])
            for own, labels in zip(means, state["labels"], strict=True):
                total += own[labels]
        return total / sum(len(state["labels"]) for state in states)

    def imputed(self, states: list[State]) -> Tensor:
        return self.denoised(states)[self._values.isnan()]

    def simulate_state(self, chains: int, generator: Generator) -> State:
        state = self.simulate_partition(chains, self._data.blocks[0].shape[-1], generator)
        return state | self.draw_atoms(state, generator)

    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        curves = self.model.draw_curves(pick(state["parameters"], state["labels"]), generator)
        return curves.double().masked_fill(self._values.isnan().to(self.device), torch.nan)

    def observe(self, data: Tensor) -> Self:
        other = self.twin()
        other._data = kernels.Features(self.model._features(data))
        return other

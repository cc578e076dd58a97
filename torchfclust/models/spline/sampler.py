"""The spline mixture's sweep.

Beside the partition, whose statistics have the curves' effects integrated out, the state holds, in
float64 and standardised units:

    means            (chain, slot, p)
    variance         (chain, slot)
    coefficients     (chain, n, p) each curve's own
    between, within  (chain, p, p)
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor

from torchfclust import kernels, random
from torchfclust.bases import SplineBasis
from torchfclust.data import Data
from torchfclust.interface import Calibration, Moves, State
from torchfclust.kernels.allocation.features import scores
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.linalg import cholesky
from torchfclust.models.mixture.model import MixtureModel
from torchfclust.models.mixture.sampler import MixtureSampler, counts_of, mean_over_chains
from torchfclust.models.spline.covariance_prior import CovariancePrior
from torchfclust.models.spline.design import Design, Effects, Points
from torchfclust.models.spline.pooled_scatter import PooledScatter
from torchfclust.models.spline.regression import Regression


class SplineSampler(MixtureSampler):
    def __init__(
        self, model: MixtureModel, curves: Data, calibration: Calibration, device: torch.device
    ) -> None:
        super().__init__(model, len(curves), device, torch.float64)
        self._curves, self._p = curves, len(calibration["knots"])
        self.basis = SplineBasis(calibration["knots"], calibration["knot_values"])
        self._center, self._scale = calibration["center"], float(calibration["scale"])
        self._noise_prior = float(calibration["noise_shape"]), float(calibration["noise_rate"])
        self._nearby = calibration["nearby"].to(device)
        self._between = CovariancePrior.read(calibration, "between", device)
        self._within = CovariancePrior.read(calibration, "within", device)

    @cached_property
    def design(self) -> Design:
        return self._design_of(Points.of(self._curves), self.n).to(self.device)

    def points(self) -> Tensor:
        effects = Effects(self.design, self._between.typical(1) + self._within.typical(1))
        return effects.coefficients(self.constant(0, 1, self.n, self._p))[0]

    def effects(self, state: State) -> Effects:
        return Effects(self.design, state["within"])

    def features(self, state: State) -> kernels.Features:
        return kernels.Features(self.effects(state).integrated())

    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        state, pooled_moves = self.draw_within(state, generator, split_merge)
        effects = self.effects(state)
        features = kernels.Features(effects.integrated())
        state |= self.tally(state, state["labels"], features, recount=True)
        state, moves = self.draw_partition(state, features, generator, split_merge)
        state |= self.draw_atoms(state, generator)
        state |= self.draw_labels(state, features, generator)
        state |= self.draw_between(state, generator)
        state |= self.draw_concentration(state, generator)
        state |= self.draw_atoms(state, generator)
        return state | self.draw_coefficients(state, effects, generator), moves | pooled_moves

    def draw_within(
        self, state: State, generator: Generator, split_merge: bool
    ) -> tuple[State, Moves]:
        """With a split-merge move that integrates it out. The atoms are out of date afterwards."""
        if not self._within.degrees:
            return dict(state), {}
        family = PooledScatter(self.family(state), self._within, self._nearby, self.n)
        features = kernels.Features(family.features(self.design, state["coefficients"]))
        state = state | self.tally(state, state["labels"], features, recount=True)
        evidence = family.evidence(state["statistics"], state["means"], state["variance"])
        total = evidence.sum(1)
        moves: Moves = {}
        if split_merge:
            update, total, moves = self.split_or_merge(state, features, evidence, family, generator)
            state |= update
        count = self.constant(self.n, len(total))
        state["within"] = self._within.draw(count, family.scatter(total), generator)
        return state, {f"pooled_{kind}": outcome for kind, outcome in moves.items()}

    def draw_partition(
        self, state: State, features: kernels.Features, generator: Generator, split_merge: bool
    ) -> tuple[State, Moves]:
        if not split_merge:
            return state, {}
        family = self.family(state)
        evidence = family.evidence(state["statistics"])
        partition, _, moves = self.split_or_merge(state, features, evidence, family, generator)
        return state | partition, moves

    def draw_labels(self, state: State, features: kernels.Features, generator: Generator) -> State:
        prior = self.partition_prior(state)
        log_weights = kernels.draw_slot_weights(counts_of(state), prior, generator)
        natural = Regression.natural(state["means"], state["variance"])
        labels = kernels.allocate(features, state["labels"], log_weights, natural, generator)
        return {"labels": labels} | self.tally(state, labels, features, recount=True)

    def draw_between(self, state: State, generator: Generator) -> State:
        occupied = counts_of(state) > 0
        means = state["means"] * (occupied * state["variance"].rsqrt())[..., None]
        count = occupied.sum(1).double()
        return {"between": self._between.draw(count, means.mT @ means, generator)}

    def draw_atoms(self, state: State, generator: Generator) -> State:
        means, variance = self.family(state).draw(state["statistics"], generator)
        return {"means": means, "variance": variance}

    def draw_coefficients(self, state: State, effects: Effects, generator: Generator) -> State:
        return {"coefficients": effects.draw(*_atoms_of(state, state["labels"]), generator)}

    def family(self, state: State) -> Regression:
        return Regression(state["between"], *self._noise_prior)

    def init(self, labels: Tensor, generator: Generator) -> State:
        chains = len(labels)
        state = {"between": self._between.typical(chains), "within": self._within.typical(chains)}
        state |= self.start_partition(labels, self.features(state))
        state |= self.draw_atoms(state, generator)
        return state | self.draw_coefficients(state, self.effects(state), generator)

    def adapt(self, state: State, generator: Generator, *, warming_up: bool) -> State:
        adapted = super().adapt(state, generator, warming_up=warming_up)
        if adapted is state:
            return state
        return adapted | self.draw_coefficients(adapted, self.effects(state), generator)

    def log_marginal(self, state: State) -> Tensor:
        return self.family(state).evidence(state["statistics"]).sum((1, 2))

    def log_joint(self, state: State) -> Tensor:
        priors = self._between.log_density(state["between"])
        priors = priors + self._within.log_density(state["within"])
        return super().log_joint(state) + priors

    def trace(self, state: State) -> dict[str, Tensor]:
        variance = _mean_variance(state)
        within = state["within"].diagonal(dim1=1, dim2=2).sum(1)
        return super().trace(state) | {
            "noise": variance.sqrt() * self._scale,
            "spread": (variance * within).sqrt() * self._scale,
        }

    def simulate_state(self, chains: int, generator: Generator) -> State:
        none, no_scatter = self.constant(0, chains), self.constant(0, chains, self._p, self._p)
        state = self.simulate_partition(chains, self._p * (self._p + 1) + 4, generator)
        state["between"] = self._between.draw(none, no_scatter, generator)
        state["within"] = self._within.draw(none, no_scatter, generator)
        state |= self.draw_atoms(state, generator)  # these statistics hold no data
        return state | {"coefficients": _new_coefficients(state, state["labels"], generator)}

    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        """(chain, observation) the observed values in a row."""
        points, variance = Points.of(self._curves), pick(state["variance"], state["labels"])
        return self._draw_points(points, state["coefficients"], variance, generator)

    def observe(self, data: Tensor) -> Self:
        other = self.twin()
        other.design = self._design_of(Points.of(self._curves)._replace(y=data), self.n)
        return other

    def draw_cluster_curves(
        self, state: State, slots: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        means, variance = _atoms_of(state, slots)
        own = self._on_grid(_new_coefficients(state, slots, generator))
        noise = random.normal(own.shape, own, generator) * variance.sqrt()[..., None]
        return self._on_grid(means), own + noise * self._scale

    def denoised(self, states: list[State]) -> Tensor:
        return self._on_grid(mean_over_chains(states, "coefficients"))

    def imputed(self, states: list[State]) -> Tensor:
        gaps = Points.of(self._curves, missing=True)
        return self._at(gaps, mean_over_chains(states, "coefficients"))

    def estimates(self, states: list[State]) -> dict[str, Tensor]:
        functions = self.basis(self._curves.grid)
        scaled = [{"within": s["within"] * _mean_variance(s)[:, None, None]} for s in states]
        pointwise = ((functions @ mean_over_chains(scaled, "within")) * functions).sum(1)
        return {"knots": self.basis.knots, "spread": pointwise.sqrt() * self._scale}

    def log_likelihoods(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        design = self._design_of(Points.of(curves), len(curves))
        for state in states:
            features = Effects(design, state["within"]).integrated()
            known = scores(Regression.natural(state["means"], state["variance"]), features)
            yield torch.cat([known, self.family(state).evidence(features).mT], 1)

    def draw_missing(self, states: list[State], new: Data | None, generator: Generator) -> Tensor:
        gaps = Points.of(self._curves if new is None else new, missing=True)
        own = ((each["coefficients"], pick(each["variance"], each["labels"])) for each in states)
        drawn = own if new is None else self._draw_new(states, new, generator)
        return torch.cat([self._draw_points(gaps, *each, generator) for each in drawn])

    def _draw_new(
        self, states: list[State], new: Data, generator: Generator
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For each state, the new curves' coefficients and variances."""
        design = self._design_of(Points.of(new), len(new))
        for state, probabilities in zip(states, self.predict(states, new), strict=True):
            effects, slots = Effects(design, state["within"]), state["means"].shape[1]
            chosen = random.categorical(probabilities.log(), generator, dim=1)
            rows = torch.where(chosen < slots, chosen, slots + torch.arange(len(new)))
            fresh = self.family(state).draw(effects.integrated(), generator)
            pairs = zip((state["means"], state["variance"]), fresh, strict=True)
            means, variance = (pick(torch.cat(pair, 1), rows) for pair in pairs)
            yield effects.draw(means, variance, generator), variance

    def _draw_points(
        self, points: Points, coefficients: Tensor, variance: Tensor, generator: Generator
    ) -> Tensor:
        smooth, spread = self._at(points, coefficients), variance[:, points.curve].sqrt()
        return smooth + spread * self._scale * random.normal(smooth.shape, smooth, generator)

    def _at(self, points: Points, coefficients: Tensor) -> Tensor:
        """The splines (..., n, p) at these points, in the data's units."""
        own = self._center + self._scale * coefficients
        tiles = points.tiles(coefficients[..., 0, :].numel())
        return torch.cat([(own[..., t.curve, :] * self.basis(t.x)).sum(-1) for t in tiles], -1)

    def _on_grid(self, coefficients: Tensor) -> Tensor:
        return (self._center + self._scale * coefficients) @ self.basis(self._curves.grid).T

    def _design_of(self, points: Points, n: int) -> Design:
        center = self._at(points, torch.zeros(n, self._p, dtype=torch.float64))
        return Design.of(points._replace(y=(points.y - center) / self._scale), n, self.basis)


def _mean_variance(state: State) -> Tensor:
    """(chain,) the noise variance, averaged over the curves."""
    return (counts_of(state) * state["variance"]).sum(1) / state["labels"].shape[1]


def _atoms_of(state: State, slots: Tensor) -> tuple[Tensor, Tensor]:
    return pick(state["means"], slots), pick(state["variance"], slots)


def _new_coefficients(state: State, slots: Tensor, generator: Generator) -> Tensor:
    means, variance = _atoms_of(state, slots)
    effects = random.normal(means.shape, means, generator) @ cholesky(state["within"]).mT
    return means + effects * variance.sqrt()[..., None]

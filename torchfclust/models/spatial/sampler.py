"""The spatial partition's sweep, over chains and regions together.

The state holds, in float64 and standardised units:

    labels               (chain, n)
    centers, ranks       (chain, slot); an empty slot has the centre n
    effects              (chain, slot, 1 + p, m) wavelet coefficients, the intercept's first
    scale                (chain, slot) σ²
    variance, structure  (chain, slot, m) as `Variation` describes
    imputed              (chain, q) the missing points
    log_likelihood       (chain,) given the labels, effects and scales

The random effects and the slabs' λ and π are drawn within a sweep, and are not stored.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Self

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data import Curves, Data, as_curves
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, Moves, Sampler, State, UnsupportedError
from torchfclust.kernels.allocation.slots import indicator, occupied_first, packed_places, pick
from torchfclust.kernels.metropolis import accepts
from torchfclust.models.spatial import new_sites
from torchfclust.models.spatial.moves import pilots, reversible_jump, search
from torchfclust.models.spatial.moves.boundary import correct_boundaries
from torchfclust.models.spatial.parts import Parts, centers_of
from torchfclust.models.spatial.regions.layout import Layout
from torchfclust.models.spatial.regression import effects
from torchfclust.models.spatial.regression.effect_prior import Slabs

_CENTER_STEPS = 2
_SPARE_SLOTS = 2
_NEW_SITES_AT_ONCE = 256
_BY_SLOT = ("centers", "ranks", "effects", "scale", "variance", "structure")


class SpatialSampler(Sampler):
    can_be_captured = False  # `eigh` waits for the GPU

    def __init__(
        self,
        parts_on: Callable[[torch.device], Parts],
        curves: Curves,
        calibration: Calibration,
        pilots: int,
        device: torch.device,
    ) -> None:
        self.parts, self.n, self.device = parts_on(device), len(curves), device
        self.sites = self.parts.voronoi.sites
        self._parts_on, self._pilots = parts_on, pilots
        self._curves, self._calibration = curves, calibration
        self._unit = float(calibration["scale"])

    def step(
        self, state: State, generator: Generator, *, split_merge: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        layout = self.parts.layout(state)
        state = state | self.draw_scales(state, generator)
        slabs = self.parts.effect_prior.draw_slabs(state["effects"], state["scale"], generator)
        state["effects"], field, noise = self.draw_effects(state, slabs, layout, generator)
        state |= self.draw_gaps_and_slopes(state, noise, slabs, layout, generator)
        return self.draw_partition(state, field, layout, split_merge, generator)

    def draw_scales(self, state: State, generator: Generator) -> State:
        """A random walk of log σ², with λ integrated out."""
        parts, scale = self.parts, state["scale"]

        def log_target(scale: Tensor) -> Tensor:
            of_variances = parts.variation.log_prior(state["variance"], scale)
            return of_variances + parts.log_region_prior(state["effects"], scale) + scale.log()

        step = random.normal(scale.shape, scale, generator) * 1.4 / parts.data.m**0.5
        proposed = parts.scale_prior.unless_fixed(scale * step.exp())
        accepted = accepts(log_target(proposed) - log_target(scale), generator)
        return {"scale": proposed.where(accepted & (state["centers"] < self.n), scale)}

    def draw_effects(
        self, state: State, slabs: Slabs, layout: Layout, generator: Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The effects with the random effects integrated out; then those, and the noise."""
        parts, drawn, labels = self.parts, state["effects"], state["labels"]
        intercepts = drawn[:, :, 0]
        modes = layout.analyze(parts.residuals(state) + pick(intercepts, labels))
        loading = layout.analyze(torch.ones_like(modes[..., :1]))
        noise, field = parts.variation.by_mode(state, layout)
        if drawn.shape[2] > 1:
            # In a connected region, the intercept adds variance to the constant mode alone.
            slab = pick(slabs.variance[:, :, 0] * (intercepts != 0), labels)
            variance = noise + field + loading.square() * slab
            rarity = parts.effect_prior.level_sizes[parts.effect_prior.levels]
            drawn, modes = effects.draw_block(
                parts.data, drawn, modes, variance, slabs, layout, rarity, generator
            )
        total = noise + field
        intercepts = effects.draw_intercepts(modes, total, loading, slabs, layout, generator)
        modes = modes - loading * pick(intercepts, labels)
        smooth = parts.variation.draw_field(modes, noise, field, generator)
        drawn = torch.cat([intercepts[:, :, None], drawn[:, :, 1:]], 2)
        return drawn, layout.synthesize(smooth), layout.synthesize(modes - smooth)

    def draw_gaps_and_slopes(
        self, state: State, noise: Tensor, slabs: Slabs, layout: Layout, generator: Generator
    ) -> State:
        """The missing points, then each coefficient of each covariate, given the random effects."""
        data, variance = self.parts.data, self.parts.variation.parts(state)[0]
        imputed, drawn = state["imputed"], state["effects"]
        if data.n_missing:
            shift = data.draw_gap_shifts(noise, pick(variance, state["labels"]), generator)
            imputed = imputed + shift
            noise = noise + data.analyze(data.complete(shift) - data.values)
        if drawn.shape[2] > 1:
            drawn = effects.draw_each(data, drawn, noise, variance, slabs, layout, generator)
        return {"effects": drawn, "imputed": imputed}

    def draw_partition(
        self, state: State, field: Tensor, layout: Layout, split_merge: bool, generator: Generator
    ) -> tuple[State, Moves]:
        """Boundaries, centres and a reversible jump; then the variances, which that sums out."""
        parts = self.parts
        state, residuals = parts.noncenter_gaps(state, generator), parts.residuals(state)
        labels, moves = correct_boundaries(parts, state, layout, field, generator)
        state, residuals = state | {"labels": labels}, parts.relabelled(state, residuals, labels)
        update, walked = self.draw_centers(state, generator)
        state, moves, evidence = state | update, moves | walked, parts.evidence(state, residuals)
        if split_merge:
            proposal = reversible_jump.propose(parts, state, generator)
            update, evidence, jumped = reversible_jump.decide(
                parts, state, residuals, evidence, proposal, generator
            )
            state, moves = state | update, moves | jumped
        return parts.finalize(state, evidence, generator), moves

    def draw_centers(self, state: State, generator: Generator) -> tuple[State, Moves]:
        """Given the labels. Only the prior counts, as the likelihood is free of the centres."""
        labels = indicator(state["labels"], state["centers"].shape[1], torch.float32)
        centers, _, moved = self.parts.voronoi.walk(
            centers_of(state), labels, _CENTER_STEPS, generator
        )
        return centers.entries(), {"center": (moved, torch.ones_like(moved))}

    def init(self, labels: Tensor, generator: Generator) -> State:
        own_stream = random.seeded(generator.initial_seed() ^ 1)
        state = pilots.start(self._on_cpu, labels.cpu(), self._pilots, _SPARE_SLOTS, own_stream)
        return {name: value.to(self.device) for name, value in state.items()}

    def search(self, state: State, generator: Generator) -> State:
        if not self._pilots:
            return state
        own_stream = random.seeded(int(random.integers(2**62, (), state["labels"], generator)))
        on_cpu = {name: value.cpu() for name, value in state.items()}
        found = search.improve(self._on_cpu, on_cpu, own_stream)
        return {name: found[name].to(self.device) for name in state}

    def adapt(self, state: State, generator: Generator, *, warming_up: bool) -> State:
        """Keep some empty slots for splits."""
        occupied = state["centers"] < self.n
        slots = occupied.shape[1]
        wanted = min(int(occupied.sum(1).max()) + _SPARE_SLOTS, self.parts.voronoi.most)
        # After warm-up the slots only grow, so the adaptation is finite.
        if wanted == slots or (wanted < slots and not warming_up):
            return state
        places = torch.arange(wanted, device=self.device)
        kept = occupied_first(occupied)[:, places.clamp(max=slots - 1)]
        state = state | {name: pick(state[name], kept) for name in _BY_SLOT}
        state["centers"] = state["centers"].masked_fill(places >= slots, self.n)
        return state | {"labels": packed_places(occupied).gather(1, state["labels"])}

    def log_joint(self, state: State) -> Tensor:
        return state["log_likelihood"] + self.parts.log_prior(state)

    def trace(self, state: State) -> dict[str, Tensor]:
        first, second = self.sites.ends
        labels = state["labels"]
        return {
            "log_posterior": self.log_joint(state),
            "n_clusters": self.parts.voronoi.count(centers_of(state)),
            "boundary_length": (labels[:, first] != labels[:, second]).sum(1),
        } | {name: value.mean(1) for name, value in self.site_settings(state).items()}

    def simulate_state(self, chains: int, generator: Generator) -> State:
        parts, drawn = self.parts, self.parts.simulate_partitions(chains, generator)
        while len(drawn["labels"]) < chains:
            more = parts.simulate_partitions(chains, generator)
            drawn = {name: torch.cat([drawn[name], more[name]])[:chains] for name in drawn}
        scale = parts.scale_prior.simulate(drawn["centers"].numel(), generator).view(chains, -1)
        state = drawn | {"scale": scale, "effects": parts.effect_prior.simulate(scale, generator)}
        state |= parts.variation.simulate(scale, generator)
        imputed = parts.data.at_gaps(parts.simulate_curves(state, generator))
        return state | {"imputed": imputed, "log_likelihood": scale.new_zeros(chains)}

    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        return self.parts.data.units.restore(self.parts.simulate_curves(state, generator))

    def observe(self, data: Tensor) -> Self:
        other = copy.copy(self)
        other.parts = self.parts._replace(data=self.parts.data.observe(data))
        vars(other).pop("_on_cpu", None)
        return other

    def site_settings(self, state: State) -> dict[str, Tensor]:
        """By name, (chain, n) the noise and the random effects of each site's region."""
        variation = self.parts.variation
        noise, _, dependence = variation.parts(state)
        by_slot = {
            "noise": noise.mean(2).sqrt() * self._unit,
            "spatial_share": variation.share[state["structure"]].mean(2),
            "dependence": dependence.mean(2),
        }
        return {name: value.gather(1, state["labels"]) for name, value in by_slot.items()}

    def draw_signal(self, state: State, generator: Generator) -> tuple[Tensor, Tensor]:
        """Each site's curve without its noise, and new noise for it: both (chain, n, m)."""
        parts, data, layout = self.parts, self.parts.data, self.parts.layout(state)
        modes = layout.analyze(parts.residuals(state))
        noise, field = parts.variation.by_mode(state, layout)
        left = layout.synthesize(modes - parts.variation.draw_field(modes, noise, field, generator))
        signal = data.units.restore(data.complete(state["imputed"]) - data.synthesize(left))
        fresh = data.synthesize(noise.sqrt() * random.normal(noise.shape, noise, generator))
        return signal, fresh * data.units.scale

    def effect_curves(self, state: State) -> Tensor:
        """(chain, slot, 1 + p, m) the intercept, then each covariate's coefficient function."""
        data, calibration = self.parts.data, self._calibration
        functions = data.synthesize(state["effects"])
        slopes = functions[:, :, 1:] * (data.units.scale / calibration["covariate_scale"][:, None])
        intercept = data.units.restore(functions[:, :, 0])
        intercept -= (slopes * calibration["covariate_center"]).sum(2)
        return torch.cat([intercept[:, :, None], slopes], 2)

    def predict(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        batches = list(as_curves(curves).batches(_NEW_SITES_AT_ONCE * len(curves.grid)))
        place = partial(new_sites.place, self.parts, self._curves, self._calibration)
        for state in states:
            yield torch.cat([place(state, batch) for batch in batches], 2)

    def log_likelihood_of(self, labels: Tensor, state: State) -> Tensor:
        raise UnsupportedError(
            "SpatialPartition has no score for a partition alone; modal_partition() gives the "
            "partition drawn most often"
        )

    def draw_missing(self, states: list[State], new: Data | None, generator: Generator) -> Tensor:
        if new is not None:
            raise InputError(
                "SpatialPartition has bands for the gaps of the fitted sites only: fit the new "
                "sites together with the others"
            )
        data = self.parts.data
        imputed = torch.cat([state["imputed"] for state in states])
        return imputed * data.units.scale + data.at_gaps(data.units.center.expand(1, self.n, -1))

    @cached_property
    def _on_cpu(self) -> Parts:
        return self.parts if self.device.type == "cpu" else self._parts_on(torch.device("cpu"))

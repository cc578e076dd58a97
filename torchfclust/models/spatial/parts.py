"""The data and the priors in one object, with the computations that several moves share."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.allocation.slots import slot_counts
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.models.spatial.regions.layout import Layout, Spectra, all_or_true
from torchfclust.models.spatial.regions.voronoi import Centers, Voronoi
from torchfclust.models.spatial.regression.effect_prior import EffectPrior
from torchfclust.models.spatial.regression.observations import Observations
from torchfclust.models.spatial.regression.variation import Evidence, Variation
from torchfclust.priors import inverse_gamma_log_density

_TAIL_DEGREES = 8.0


def centers_of(state: State) -> Centers:
    return Centers(state["centers"], state["ranks"])


class Parts(NamedTuple):
    data: Observations
    voronoi: Voronoi
    spectra: Spectra
    variation: Variation
    effect_prior: EffectPrior
    scale_prior: ScalePrior
    determinants: Tensor  # from `boundary.fit_determinants`

    def layout(self, state: State) -> Layout:
        return self.spectra.layout(state["labels"], state["centers"].shape[1])

    def residuals(self, state: State) -> Tensor:
        """(chain, n, m) of each site in its own region."""
        fit = self.data.fit(state["effects"], state["labels"])
        return self.data.analyze(self.data.complete(state["imputed"]) - fit)

    def evidence(self, state: State, residuals: Tensor) -> Evidence:
        return self.variation.evidence(residuals, state["scale"], self.layout(state))

    def noncenter_gaps(self, state: State, generator: Generator) -> State:
        """Non-centre half the chains' gaps: until `finalize` they hold residuals, not values.

        A fixed residual follows its site to another region's fit, so it does not resist the move.
        A fixed value mixes better where the random effects have absorbed a new region's signal.
        """
        follows = random.uniform((len(state["labels"]), 1), state["scale"], generator).round()
        fit = self.data.fit_at_gaps(state["effects"], state["labels"])
        return state | {"imputed": state["imputed"] - follows * fit, "follows": follows}

    def residual_finder(self, state: State) -> Callable[[Tensor, Tensor], Tensor]:
        """For a state with non-centred gaps: a function from rows (row,) among chain × n and labels
        (row, i), to the residuals (row, i, m) that those sites would have with those labels."""
        data = self.data
        functions, values = data.synthesize(state["effects"]), data.complete(state["imputed"])

        def find(rows: Tensor, labels: Tensor) -> Tensor:
            chains, sites = rows // data.n, rows % data.n
            fits = (functions[chains[:, None], labels] * data.design[sites, None]).sum(2)
            counted = data.seen[sites].maximum(1 - state["follows"][chains])
            return data.analyze(values[chains, sites, None] - fits * counted[:, None])

        return find

    def relabelled(self, state: State, residuals: Tensor, labels: Tensor) -> Tensor:
        """The residuals (chain, n, m) of a state with non-centred gaps, under other labels."""
        rows = all_or_true((labels != state["labels"]).flatten())
        moved = self.residual_finder(state)(rows, labels.flatten()[rows, None])
        return residuals.flatten(0, 1).index_copy(0, rows, moved[:, 0]).view_as(residuals)

    def proposal_scores(self, effects: Tensor, scale: Tensor) -> Tensor:
        """(chain, slot, n) log likelihoods for proposals, as if the sites were independent."""
        misfit = self.data.misfits(effects, self.variation.typical) / scale[..., None]
        tails = (self.data.m + _TAIL_DEGREES) * (misfit / _TAIL_DEGREES).log1p()
        return -(self.data.m * scale.log()[..., None] + tails) / 2

    def finalize(self, state: State, evidence: Evidence, generator: Generator) -> State:
        """Undo `noncenter_gaps`, and draw the variances that `evidence` integrated out."""
        state, fit = dict(state), self.data.fit_at_gaps(state["effects"], state["labels"])
        imputed = state["imputed"] + state.pop("follows") * fit
        sizes = slot_counts(state["labels"], state["centers"].shape[1])
        drawn = self.variation.draw(evidence, sizes, generator)
        return state | drawn | {"imputed": imputed, "log_likelihood": evidence.total}

    def log_region_prior(self, effects: Tensor, scale: Tensor) -> Tensor:
        """(chain, slot)"""
        shape, rate, is_fixed = self.scale_prior
        of_scale = inverse_gamma_log_density(scale, shape, rate).masked_fill(is_fixed, 0)
        return of_scale + self.effect_prior.log_density(effects, scale)

    def log_prior(self, state: State) -> Tensor:
        """(chain,) of the partition and of its regions' effects and scales."""
        centers = centers_of(state)
        regions = self.log_region_prior(state["effects"], state["scale"])
        of_partition = self.voronoi.log_prior(centers)
        return of_partition + regions.masked_fill(centers.sites == self.data.n, 0).sum(1)

    def simulate_partitions(self, tries: int, generator: Generator) -> State:
        """Draws from the prior by rejection, on the CPU: of so many tries, those whose regions are
        connected and large enough."""
        voronoi, like = self.voronoi, self.voronoi.log_count_prior
        count = random.categorical(like.expand(tries, -1), generator)
        is_used = torch.arange(voronoi.most) < count[:, None]
        shuffled = random.uniform((tries, voronoi.n), like, generator).argsort(1)[:, : voronoi.most]
        ranks = random.uniform(is_used.shape, like, generator)
        centers = Centers(shuffled.where(is_used, voronoi.n), ranks)
        labels = random.categorical(voronoi.choices(centers).double().log(), generator, 1)
        is_large = ((slot_counts(labels, voronoi.most) >= voronoi.min_size) == is_used).all(1)
        kept = is_large & (self.spectra.layout(labels, voronoi.most).pieces == count)
        return {"labels": labels[kept], "centers": centers.sites[kept], "ranks": ranks[kept]}

    def simulate_curves(self, state: State, generator: Generator) -> Tensor:
        """(chain, n, m) from the likelihood, in standardised units."""
        layout = self.layout(state)
        noise, field = self.variation.by_mode(state, layout)
        modes = (noise + field).sqrt() * random.normal(noise.shape, noise, generator)
        fit = self.data.fit(state["effects"], state["labels"])
        return fit + self.data.synthesize(layout.synthesize(modes))

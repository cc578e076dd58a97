"""The data and the priors, which every move needs some of."""

from typing import NamedTuple

from torch import Generator, Tensor

from torchfclust.kernels.slots import slot_counts
from torchfclust.models.base import State
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.models.spatial.effect_prior import EffectPrior
from torchfclust.models.spatial.layout import Layout, Spectra
from torchfclust.models.spatial.observations import Observations
from torchfclust.models.spatial.variation import Evidence, Variation
from torchfclust.models.spatial.voronoi import Centers, Voronoi
from torchfclust.priors import inverse_gamma_log_density


def centers_of(state: State) -> Centers:
    return Centers(state["centers"], state["ranks"])


class Parts(NamedTuple):
    data: Observations
    voronoi: Voronoi
    spectra: Spectra
    variation: Variation
    effect_prior: EffectPrior
    scale_prior: ScalePrior

    def layout(self, state: State) -> Layout:
        return Layout(state["labels"], state["centers"].shape[1], self.spectra)

    def residuals(self, state: State) -> Tensor:
        """(chain, n, m) of each site in its own region."""
        fit = self.data.fit(state["effects"], state["labels"])
        return self.data.analyze(self.data.complete(state["imputed"]) - fit)

    def evidence(self, state: State, residuals: Tensor) -> Evidence:
        return self.variation.evidence(residuals, state["scale"], self.layout(state))

    def loosen_gaps(self, state: State) -> tuple[State, Tensor]:
        """The state with residuals as its "imputed", and each site's residuals in each region
        (chain, slot, n, m). Labels can then change freely, until `settle`."""
        at_gaps = state["imputed"] - self.data.fit_at_gaps(state["effects"], state["labels"])
        return state | {"imputed": at_gaps}, self.data.residuals_by_slot(state["effects"], at_gaps)

    def settle(self, state: State, evidence: Evidence, generator: Generator) -> State:
        """Give the gaps their values again, and draw the variances that `evidence` left out."""
        imputed = state["imputed"] + self.data.fit_at_gaps(state["effects"], state["labels"])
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

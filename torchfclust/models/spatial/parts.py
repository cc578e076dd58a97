"""The data and the priors, which every move needs some of."""

from typing import NamedTuple

from torch import Tensor

from torchfclust.models.base import State
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.models.spatial.effect_prior import EffectPrior
from torchfclust.models.spatial.layout import Layout, Spectra
from torchfclust.models.spatial.observations import Observations
from torchfclust.models.spatial.variation import Variation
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

    def log_region_prior(self, effects: Tensor, scale: Tensor) -> Tensor:
        """(chain, slot)"""
        shape, rate, is_fixed = self.scale_prior
        of_scale = inverse_gamma_log_density(scale, shape, rate).masked_fill(is_fixed, 0)
        return of_scale + self.effect_prior.log_density(effects, scale)

    def log_prior(self, state: State) -> Tensor:
        """(chain,) of the partition and of its regions' effects and scales."""
        centers = centers_of(state)
        regions = self.log_region_prior(state["effects"], state["scale"])
        of_partition = self.voronoi.log_prior(centers, self.voronoi.choices(centers))
        return of_partition + regions.masked_fill(centers.sites == self.data.n, 0).sum(1)

"""The graph partition's settings, and what it takes from the data.

For the n variables' values y in each sample, with C the centre that `wishart` describes:

    y ~ N(mean, Ω⁻¹)
    Ω ~ Wishart, centred on C, with a dispersion and so many degrees         σ², m − n + 1
    C_ij = loading_i · loading_j if i and j share a cluster, and else 0
    loading_i grows with √scale · weight_i                                   g
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch

from torchfclust.checks import flag, one_of
from torchfclust.data import Curves
from torchfclust.models.base import Calibration
from torchfclust.models.graph.form_choice import choose_form
from torchfclust.models.graph.sampler import GraphSampler
from torchfclust.models.graph.variables import point_out_flaws, require_usable, units_of
from torchfclust.models.graph.walk import HYPERPARAMETERS
from torchfclust.models.graph.wishart import FORMS
from torchfclust.models.partition_prior import MixtureModel
from torchfclust.models.scale_prior import ScalePrior, ScaleSetting, checked_scale
from torchfclust.priors import Gamma, InverseGamma

# It keeps the scale from 0, where one cluster of independent variables would fit as well as none.
_SCALE_PRIOR = InverseGamma(2.0, 1.0)
_DISPERSION_PRIOR = InverseGamma(2.0, 2.0)
_DEGREES_PRIOR = InverseGamma(1.0, 10.0)
_MATRICES_HELD, _TABLES_HELD = 8, 6


@dataclass(frozen=True, kw_only=True)
class GraphPartition(MixtureModel[Curves]):
    """Groups of variables that interact. A row of the data is a variable, and a column a sample.

    For `scale`, `dispersion` and `degrees`, a number fixes the value, and an `InverseGamma` or
    None learns it. `partition`, `concentration`, `discount` and `expected_clusters` choose the
    prior on partitions; see `MixtureModel`.

    Args:
        form: what a cluster is. "covariance": variables that share a factor. "precision": ones
            that share a factor of the precision matrix, as in Ray's thesis. "blocks": ones that
            depend on each other in any way, and on no others. None chooses by a short run of each.
        equal_loadings: whether all variables load alike, with one sign, as in the thesis.
        scale: g. Two typical variables of a cluster have the correlation g / (1 + g) in the centre.
        dispersion: σ², the centre's variance; in the data's units only if `standardize` is False.
        degrees: the Wishart's degrees of freedom past n − 1. More hold Ω closer to the centre.
        standardize: whether each variable has a mean and a unit of its own. If not, all have the
            mean 0 and one unit.
    """

    name: ClassVar[str] = "graph"
    # Wide, since every variable that is in no module needs a cluster to itself.
    default_concentration: ClassVar[Gamma] = Gamma(1.0, 0.05)

    form: str | None = None
    equal_loadings: bool = False
    scale: ScaleSetting = None
    dispersion: ScaleSetting = None
    degrees: ScaleSetting = None
    standardize: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.form is not None:
            one_of("form", self.form, FORMS)
        flag("equal_loadings", self.equal_loadings)
        flag("standardize", self.standardize)
        self._set(**{name: checked_scale(name, getattr(self, name)) for name in HYPERPARAMETERS})

    def resolve(self, curves: Curves) -> Self:
        require_usable(curves)
        return super().resolve(curves)

    def memory_needed(self, curves: Curves, chains: int) -> int:
        n, samples = curves.values.shape
        # Without gaps the chains share one table. Two more chains' worth covers what is shared.
        tables = _TABLES_HELD * (chains if curves.n_missing else 1)
        return 8 * n * (_MATRICES_HELD * (chains + 2) * n + tables * samples)

    def calibrate(self, curves: Curves) -> Calibration:
        point_out_flaws(curves)
        (center, spread), unit = units_of(curves.values), 1.0
        if not self.standardize:
            unit = float(curves.values.square().nanmean())
            center, spread = torch.zeros_like(center), torch.full_like(spread, unit**0.5)
        shared = {
            "center": center,
            "spread": spread,
            **ScalePrior.of(self.scale, _SCALE_PRIOR).entries("scale"),
            **ScalePrior.of(self.dispersion, _DISPERSION_PRIOR, unit).entries("dispersion"),
            **ScalePrior.of(self.degrees, _DEGREES_PRIOR).entries("degrees"),
        }
        by_form = {form: shared | {"form": torch.tensor(at)} for at, form in enumerate(FORMS)}
        cpu = torch.device("cpu")
        samplers = (GraphSampler(self, curves, each, cpu) for each in by_form.values())
        return by_form[self.form or choose_form(samplers)]

    def bind(
        self, curves: Curves, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> GraphSampler:
        return GraphSampler(self, curves, calibration, device)

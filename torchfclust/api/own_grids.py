"""The default model for curves on their own grids, which a mostly empty table holds too.

They get the nested mixture if each has enough points to show a density, and splines if not.
"""

from torchfclust.data import Data, Profiles
from torchfclust.data.convert import is_mostly_empty
from torchfclust.interface import Model
from torchfclust.models.nested import NestedMixture
from torchfclust.models.nested.points.ranges import narrow_curves, observations_of
from torchfclust.models.spline import SplineMixture

_FEWEST_POINTS_FOR_A_DENSITY = 20
_MOST_NARROW_SHARE = 0.1


def has_own_grids(curves: Data) -> bool:
    """For curves that have been through `tabulated_if_dense`."""
    # Stacked sets have no long form, and their parts are no one function of x.
    return isinstance(curves, Profiles) or (len(curves.parts) == 1 and is_mostly_empty(curves))


def choose_for_own_grids(curves: Data) -> tuple[Model, str]:
    """The model, and the reason in a sentence."""
    observations, n = observations_of(curves), len(curves)
    if isinstance(curves, Profiles) and curves.is_multivariate:
        return NestedMixture(), "It is the model that takes several predictors or responses."
    if n - len(curves.empty_ids) == 1:
        return NestedMixture(), "There is one curve, so it is estimated and nothing is clustered."
    points = int(observations.curve.bincount(minlength=n).median())
    typical = f"A typical curve has {points:,} point{'s' * (points != 1)} of its own"
    if points < _FEWEST_POINTS_FOR_A_DENSITY:
        return SplineMixture(), f"{typical}, and splines serve better where they are so few."
    if not is_mostly_empty(curves):
        return SplineMixture(), "The curves share their positions, so x has no density to learn."
    if (narrow := narrow_curves(observations, n).double().mean()) > _MOST_NARROW_SHARE:
        return SplineMixture(), (
            f"{narrow:.0%} of the curves cover only part of the range of x, for which "
            "NestedMixture would set them apart."
        )
    return NestedMixture(), f"{typical}, which is enough to show their density."

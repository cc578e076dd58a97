"""The preliminary fit that the choice of model and the subspace mixture share."""

from functools import cached_property

from torch import Tensor

from torchfclust.data.standardize import some_rows
from torchfclust.data.tiles import count_gaps
from torchfclust.interface import estimated_once
from torchfclust.models.empirical.amplitude import Amplitude, typical_rows
from torchfclust.models.empirical.factors import Factors
from torchfclust.models.empirical.groups import Groups, clear_groups
from torchfclust.models.mixture.footprint import require_memory_to_estimate

_FEWEST_CURVES, _MOST_CURVES, _MOST_VALUES = 256, 2000, 2**22
_MOST_SEARCHED_DIRECTIONS = 12
_CURVES_FOR_EACH_DIRECTION = 7


class PreliminaryFit:
    """The amplitudes, principal directions and clear groups of a sample of typical curves.

    Attributes:
        values: (sample, m) in the data's units, with their gaps.
        complete: (sample, m) rescaled by `amplitude`, with the gaps filled.
    """

    def __init__(self, sample: Tensor, directions: int, power: float | None) -> None:
        self.values, self.amplitude = sample, Amplitude.fit(sample, power)
        rescaled, _ = self.amplitude.rescale(sample)
        self.factors = Factors.fit(rescaled, directions)
        self.complete = self.factors.complete(rescaled)

    @cached_property
    def groups(self) -> Groups:
        searched = _searched_directions(self.values)
        scores = self.factors.whitened(self.complete)[:, :searched]
        return clear_groups(scores, self.factors.variances[:searched])


def preliminary_fit(values: Tensor, directions: int, power: float | None = None) -> PreliminaryFit:
    """The fit of curves (n, m) with at least so many directions. A `power` of None is estimated."""
    sample = _typical_sample(values)
    return _fit(sample, max(directions, _searched_directions(sample)), power)


_fit = estimated_once(PreliminaryFit)


@estimated_once
def _typical_sample(values: Tensor) -> Tensor:
    most = min(max(_MOST_VALUES // values.shape[1], _FEWEST_CURVES), _MOST_CURVES)
    require_memory_to_estimate(min(len(values), most), values.shape[1])
    has_data = (count_gaps(values) < values.shape[1]).nonzero()[:, 0]
    return typical_rows(values[some_rows(has_data, most)])


def _searched_directions(sample: Tensor) -> int:
    return min(max(len(sample) // _CURVES_FOR_EACH_DIRECTION, 2), _MOST_SEARCHED_DIRECTIONS)

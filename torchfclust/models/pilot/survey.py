"""The pilot analysis that the choice of model and the subspace mixture share."""

from functools import cached_property

from torch import Tensor

from torchfclust.data.tiles import count_gaps
from torchfclust.models.footprint import require_room_to_look
from torchfclust.models.pilot.amplitude import Amplitude, typical_rows
from torchfclust.models.pilot.factors import Factors
from torchfclust.models.pilot.groups import Groups, clear_groups
from torchfclust.models.pilot.rough import some_rows

_FEWEST_CURVES, _MOST_CURVES, _MOST_VALUES = 256, 2000, 2**22
_MOST_SEARCHED_DIRECTIONS = 12
_CURVES_FOR_EACH_DIRECTION = 7


class Survey:
    """A sample of typical curves, their amplitudes, principal directions and clear groups.

    Attributes:
        values: (sample, m) in the data's units, with their gaps.
        complete: (sample, m) tempered, with the gaps filled.
    """

    def __init__(self, values: Tensor, directions: int, power: float | None = None) -> None:
        most = min(max(_MOST_VALUES // values.shape[1], _FEWEST_CURVES), _MOST_CURVES)
        require_room_to_look(min(len(values), most), values.shape[1])
        has_data = (count_gaps(values) < values.shape[1]).nonzero()[:, 0]
        self.values = typical_rows(values[some_rows(has_data, most)])
        affordable = len(self.values) // _CURVES_FOR_EACH_DIRECTION
        self._searched = min(max(affordable, 2), _MOST_SEARCHED_DIRECTIONS)
        self.amplitude = Amplitude.fit(self.values, power)
        tempered, _ = self.amplitude.temper(self.values)
        self.factors = Factors.fit(tempered, max(directions, self._searched))
        self.complete = self.factors.complete(tempered)

    @cached_property
    def groups(self) -> Groups:
        scores = self.factors.whitened(self.complete)[:, : self._searched]
        return clear_groups(scores, self.factors.variances[: self._searched])

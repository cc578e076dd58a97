"""The preliminary fit that the choice of model and the subspace mixture share."""

from functools import cached_property

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.data.standardize import some_rows
from torchfclust.data.tiles import count_gaps, map_tiles, row_tiles
from torchfclust.interface import estimated_once
from torchfclust.models.empirical.amplitude import Amplitude, winsorized
from torchfclust.models.empirical.factors import Factors
from torchfclust.models.empirical.groups import Groups, find_groups
from torchfclust.models.mixture.footprint import require_memory_to_estimate

_FEWEST_CURVES, _MOST_CURVES, _MOST_VALUES = 256, 2000, 2**22
# Groups are sought in one score for every few curves, within these limits.
FEWEST_SCORES, MOST_SCORES, _CURVES_FOR_EACH_SCORE = 4, 8, 7
# A curve is remote if its energy outside some directions is this many times that of 99% of them.
REMOTE = 2.0
# Normal noise has a kurtosis of 3.
HEAVIEST_TAILS = 4.0


class PreliminaryFit:
    """The principal directions and the groups of a sample of the curves.

    Attributes:
        values: (sample, m) in the data's units, with their gaps.
        complete: (sample, m) rescaled by `amplitude`, with the gaps filled.
        rank: the most scores that so many curves can support.
    """

    def __init__(self, sample: Tensor, directions: int, power: float) -> None:
        self.values, self.amplitude = sample, Amplitude.fit(sample, power)
        rescaled, _ = self.amplitude.rescale(sample)
        self.factors = Factors.fit(winsorized(rescaled), directions)
        self.complete, self.rank = self.factors.complete(rescaled), _searched_directions(sample)

    @cached_property
    def groups(self) -> Groups:
        return groups_of(self.factors, self.complete)

    @property
    def is_gaussian(self) -> bool:
        """Whether the groups are, both in the scores and beyond them."""
        return self.groups.is_gaussian and self.kurtosis <= HEAVIEST_TAILS

    @cached_property
    def kurtosis(self) -> float:
        """Of what the directions leave of the observed points, in curves that are not alone."""
        labels, directions = self.groups.labels, self.factors.directions
        centered = self.complete - self.factors.offset
        left = centered.addmm_(centered @ directions, directions.T, alpha=-1)
        left = left.masked_fill_(self.values.isnan(), torch.nan)[labels.bincount()[labels] > 1]
        squares = left.square_()
        return float((squares / squares.nanmean(0)).square_().nanmean().nan_to_num())

    def evening_power(self) -> float:
        """A power of the curves' distances from the centre that spreads them less than a
        Gaussian's are: a power that only matched it would leave the tails to be cut off."""
        found = winsorized(self.complete)
        weights = random.normal((len(found), len(found)), found, random.seeded(0))
        quartiles = torch.tensor([0.25, 0.75], dtype=torch.float64)
        gaussian, own = (
            each.norm(dim=1).quantile(quartiles).log().diff()
            for each in (weights @ (found - found.mean(0)), found)
        )
        return float((gaussian / own).nan_to_num(1.0).clamp(0.1, 1)) ** 1.5

    def remoteness(self, values: Tensor) -> Tensor:
        """(n,) the mean square of what the directions leave of curves (n, m)."""
        rescaled, directions = self.amplitude.rescale(values)[0], self.factors.directions
        centered = self.factors.complete(rescaled).sub_(self.factors.offset)
        return centered.addmm_(centered @ directions, directions.T, alpha=-1).square_().mean(1)


def groups_of(factors: Factors, complete: Tensor) -> Groups:
    """Noise hides groups from a search, but a group may lie in a direction as weak as noise. So
    the search is made with and without such directions, and the greater gain wins."""
    scores, widest = factors.whitened(complete), _searched_directions(complete)
    ranks = sorted({min(max(int(factors.signal_rank), 1), widest), widest})
    found = [find_groups(scores[:, :rank], factors.variances[:rank]) for rank in ranks]
    return max(found, key=lambda groups: groups.gain)


def preliminary_fit(values: Tensor, directions: int = 1, power: float = 1.0) -> PreliminaryFit:
    """The fit of curves (n, m) with at least so many directions."""
    sample = _sample(values)
    return _fit(sample, max(directions, _searched_directions(sample)), power)


_fit = estimated_once(PreliminaryFit)


@estimated_once
def _sample(values: Tensor) -> Tensor:
    """Random curves that are not mostly missing, and a few more that are unlike any of those."""
    most = min(max(_MOST_VALUES // values.shape[1], _FEWEST_CURVES), _MOST_CURVES)
    require_memory_to_estimate(min(len(values), most), values.shape[1])
    observed = values.shape[1] - count_gaps(values)
    is_usable = (observed > 0) & (4 * observed >= observed[observed > 0].median())
    rows = some_rows(is_usable.nonzero()[:, 0], most)
    sample = values[rows]
    if len(rows) == is_usable.sum():
        return sample
    first = _fit(sample, _searched_directions(sample), 1.0)
    remoteness = map_tiles(first.remoteness, row_tiles(values))
    is_remote = remoteness > REMOTE * remoteness[rows].quantile(0.99) + 1e-9
    remote = (is_remote & is_usable).index_fill_(0, rows, False).nonzero()[:, 0]
    return torch.cat([sample, values[some_rows(remote, most // 10)]]) if len(remote) else sample


def _searched_directions(sample: Tensor) -> int:
    return min(max(len(sample) // _CURVES_FOR_EACH_SCORE, FEWEST_SCORES), MOST_SCORES)

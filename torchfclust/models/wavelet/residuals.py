"""Whether each curve's residuals fit the model's normal noise (Chaloner and Brant 1988)."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfclust.models.base import State

if TYPE_CHECKING:
    from torchfclust.models.wavelet.sampler import WaveletSampler

_MOST_VALUES_READ = 2**26
_TILE_VALUES = 2**21


def residual_p_values(sampler: "WaveletSampler", states: list[State]) -> Tensor:
    """(n,) the posterior mean of the χ² tail beyond each curve's squared, standardised residuals.

    Missing points count as they were drawn. A curve with no observed point gets NaN.
    """
    (n, m), chains = sampler.values.shape, len(states[0]["labels"])
    states = states[-max(1, _MOST_VALUES_READ // (chains * n * m)) :]
    first_gap = torch.nn.functional.pad(sampler.missing.sum(1).cumsum(0), (1, 0))
    total, height = torch.zeros(n, dtype=torch.float64), max(1, _TILE_VALUES // (chains * m))
    for start in range(0, n, height):
        rows = slice(start, min(start + height, n))
        points = sampler.units.standardize(sampler.values[rows])
        for state in states:
            imputed = state["imputed"][:, first_gap[rows.start] : first_gap[rows.stop]].double()
            completed = points
            if imputed.numel():
                completed = points.expand(chains, -1, -1).masked_scatter(points.isnan(), imputed)
            means, variance = sampler.atoms_of(state, state["labels"][:, rows], rows)
            squares = ((sampler.basis.analyze(completed) - means).square() / variance).sum(-1)
            total[rows] += torch.special.gammaincc(squares.new_tensor(m / 2), squares / 2).mean(0)
    return (total / len(states)).masked_fill(sampler.missing.all(1), torch.nan)

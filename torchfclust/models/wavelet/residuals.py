"""Whether each curve's residuals fit the model's normal noise (Chaloner and Brant 1988)."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfclust.data.tiles import count_gaps, tile_height
from torchfclust.interface import State

if TYPE_CHECKING:
    from torchfclust.models.wavelet.sampler import WaveletSampler

_MOST_VALUES_READ = 2**26


def residual_p_values(sampler: "WaveletSampler", states: list[State]) -> Tensor:
    """(n,) the posterior mean of the χ² tail beyond each curve's squared, standardised residuals.

    Missing points count as they were drawn. A curve with no observed point gets NaN.
    """
    (n, m), chains = sampler.values.shape, len(states[0]["labels"])
    states = states[-max(1, _MOST_VALUES_READ // (chains * n * m)) :]
    gaps = count_gaps(sampler.values)
    first_gap = torch.nn.functional.pad(gaps.cumsum(0), (1, 0))
    total, height = torch.zeros(n, dtype=torch.float64), tile_height(chains * m)
    for start in range(0, n, height):
        rows = slice(start, min(start + height, n))
        points = sampler.units.standardize(sampler.values[rows]).to(sampler.dtype)
        coefficients, gappy = sampler.basis.analyze(points), gaps[rows].nonzero()[:, 0]
        for state in states:
            means, variance = sampler.atoms_of(state, state["labels"][:, rows], rows)
            residuals = coefficients - means
            if len(gappy):
                own = points[gappy].expand(chains, -1, -1)
                imputed = state["imputed"][:, first_gap[rows.start] : first_gap[rows.stop]]
                completed = own.masked_scatter(own.isnan(), imputed.to(own))
                residuals[:, gappy] = sampler.basis.analyze(completed) - means[:, gappy]
            squares = residuals.square_().div_(variance.to(residuals)).sum(-1).double()
            total[rows] += torch.special.gammaincc(squares.new_tensor(m / 2), squares / 2).mean(0)
    return (total / len(states)).masked_fill(gaps == m, torch.nan)

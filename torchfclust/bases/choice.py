"""From the `wavelet` setting and the curves' grid to a basis."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch

from torchfclust.bases import Basis, LiftedBasis, StackedBasis, WaveletBasis, lifting
from torchfclust.bases.wavelet import low_pass_filter
from torchfclust.data import Curves
from torchfclust.errors import notify

Wavelet = str | Sequence[float]

# Calendar months and rounded headers stay below this ratio of the longest step to the shortest.
_UNEQUAL_ABOVE = 1.2


def checked(wavelet: Any) -> Wavelet | None:
    if wavelet is None or (isinstance(wavelet, str) and wavelet == "lifted"):
        return wavelet
    taps = low_pass_filter(wavelet)
    return wavelet if isinstance(wavelet, str) else tuple(taps.tolist())


def choose(wavelet: Wavelet | None, curves: Curves) -> Wavelet:
    steps = [grid.diff() for grid in curves.grid.split(curves.parts) if len(grid) > 1]
    is_unequal = any(step.max() > _UNEQUAL_ABOVE * step.min() for step in steps)
    if wavelet is None:
        wavelet = "lifted" if is_unequal and max(curves.parts) <= lifting.LONGEST else "sym8"
    if is_unequal and wavelet != "lifted":
        notify("the grid is unequally spaced; this wavelet basis uses only the points' order")
    return wavelet


def build(wavelet: Wavelet, curves: Curves) -> Basis:
    bases = [
        _lifted(tuple(grid.tolist())) if wavelet == "lifted" else _periodic(len(grid), wavelet)
        for grid in curves.grid.split(curves.parts)
    ]
    return bases[0] if len(bases) == 1 else StackedBasis(bases)


@lru_cache(maxsize=32)
def _periodic(length: int, wavelet: Wavelet) -> Basis:
    return WaveletBasis(length, wavelet)


@lru_cache(maxsize=2)
def _lifted(grid: tuple[float, ...]) -> Basis:
    """A fit binds its model several times, and a long basis takes seconds to build."""
    return LiftedBasis(torch.tensor(grid, dtype=torch.float64))

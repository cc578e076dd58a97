"""The variables as the sampler sees them: checked, standardised, and with their gaps filled."""

import copy
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data import Curves, list_some
from torchfclust.errors import InputError, notify
from torchfclust.interface import State
from torchfclust.models.graph.wishart import PrecisionDraw, Scatter

# Relative differences below this are rounding.
_ROUNDING = 1e-13
# Precisions are inverse squares, and must fit in float64.
_WIDEST_RANGE = 1e100


def varies(values: Tensor) -> Tensor:
    """Whether each row (n, p) has two observed values that differ."""
    return _range_of(values) > _ROUNDING * values.nan_to_num(0).abs().amax(1)


def require_usable(curves: Curves) -> None:
    if names := _named(curves, ~varies(curves.values)):
        raise InputError(
            "a variable that is constant, or has fewer than 2 values, has no correlation with any "
            f"other; remove these rows: {names}"
        )
    extent = _range_of(curves.values)
    if names := _named(curves, (extent > _WIDEST_RANGE) | (extent < 1 / _WIDEST_RANGE)):
        raise InputError(f"the squares of these variables overflow or vanish; rescale: {names}")


def point_out_flaws(curves: Curves, center: Tensor, spread: Tensor) -> None:
    """Name the variables that can be fitted, but whose results need care."""
    if names := _named(curves, curves.values.isnan().double().mean(1) > 0.5):
        notify(
            "these variables lack more than half of their values, so their imputed values can "
            f"hold them in one cluster for many sweeps: {names}"
        )
    directions = torch.nn.functional.normalize(((curves.values - center) / spread).nan_to_num(0))
    is_copy, original = ((directions @ directions.T).abs() > 1 - 1e3 * _ROUNDING).tril(-1).max(1)
    pairs = [
        f"{curves.ids[row]} (of {curves.ids[original[row]]})"
        for row in is_copy.nonzero()[:, 0].tolist()
    ]
    if pairs:
        notify(
            "these variables are copies, but for units and sign. They are kept, but can draw their "
            f"originals out of their modules, so it is better to remove them: {list_some(pairs)}"
        )


def units_of(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each row (n, p), both (n, 1)."""
    center = values.nanmean(1, keepdim=True)
    return center, (values - center).square().nanmean(1, keepdim=True).sqrt()


def scatter_of(values: Tensor, centered: bool) -> Scatter:
    """Of (chain, n, p). Integrating the variables' means out costs one sample."""
    if centered:
        values = values - values.mean(2, keepdim=True)
    return Scatter(values @ values.mT, values.shape[2] - centered)


class Variables:
    """Standardised values (n, p), with NaN for gaps. A state holds the gaps as "imputed".

    Attributes:
        gaps: (gap,) their places in the flattened table.
    """

    def __init__(self, values: Tensor, centered: bool, device: torch.device) -> None:
        missing = values.isnan()
        self.centered, self.samples = centered, values.shape[1]
        self._values, self._missing = values.nan_to_num(0)[None].to(device), missing.to(device)
        self.gaps = missing.flatten().nonzero()[:, 0].to(device)
        self._gappy_rows = missing.any(1).nonzero()[:, 0].tolist()

    def with_values(self, values: Tensor) -> Self:
        """The same gaps in other values (chain, n, p)."""
        other = copy.copy(self)
        other._values, other._scatter = values, scatter_of(values, self.centered)
        return other

    def completed(self, state: State) -> Tensor:
        """(chain, n, p)"""
        values = self._values.expand(len(state["labels"]), -1, -1)
        if not self._gappy_rows:
            return values
        return values.flatten(1).index_copy(1, self.gaps, state["imputed"]).view(values.shape)

    def scatter(self, state: State) -> Scatter:
        if not self._gappy_rows:
            return self._scatter
        return scatter_of(self.completed(state), self.centered)

    def draw_gaps(self, state: State, precision: PrecisionDraw, generator: Generator) -> Tensor:
        """(chain, gap): one variable's at a time, from its regression on all the others."""
        values, matrix = self.completed(state), precision.matrix()
        level = torch.zeros_like(values[..., :1])
        if self.centered:
            error = precision.samples(1, generator) / self.samples**0.5
            level = values.mean(2, keepdim=True) + error
        residuals, own = values - level, matrix.diagonal(dim1=1, dim2=2)[..., None]
        regression = matrix / own
        noise = random.normal(values.shape, values, generator) * own.rsqrt()
        for row in self._gappy_rows:
            at = slice(row, row + 1)
            change = torch.baddbmm(noise[:, at], regression[:, at], residuals, alpha=-1)
            residuals[:, at].addcmul_(change, self._missing[row])
        return (residuals + level).flatten(1).index_select(1, self.gaps)

    @cached_property
    def _scatter(self) -> Scatter:
        return scatter_of(self._values, self.centered)


def _range_of(values: Tensor) -> Tensor:
    missing = values.isnan()
    highest = values.masked_fill(missing, -torch.inf).amax(1)
    return highest - values.masked_fill(missing, torch.inf).amin(1)


def _named(curves: Curves, chosen: Tensor) -> str:
    return list_some([curves.ids[row] for row in chosen.nonzero()[:, 0].tolist()])

"""Many small data sets as one batch of chains.

Each is padded to a common size with points and curves that are missing. The added points form a
level of their own, with a slab scale of almost zero. The added curves leave the prior of the real
curves' partition as it was, since they have no data. So every data set keeps its exact posterior.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfclust.bases import Basis, MatrixBasis
from torchfclust.data.standardize import Units
from torchfclust.interface import Calibration, State
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.split_merge.anchors import AnchorSource, OwnAnchors
from torchfclust.models.wavelet.dither import dithered, width_in
from torchfclust.models.wavelet.offsets.sampler import OffsetSampler

# What the added levels get, in each of the calibration's entries by level.
_NO_SIGNAL = {
    "slab_shape": 1.0,
    "slab_rate": 1e-30,
    "slab_is_fixed": True,
    "inclusion_log_odds": torch.inf,
    "inclusion_is_learned": False,
}


class PaddedSampler(OffsetSampler):
    """For sweeps only, in standardised units. The chain axis runs through the data sets in turn.

    Args:
        problems: whose models differ in no more than their basis and Besov constants.
        chains: for each data set.
    """

    def __init__(
        self, problems: Sequence[Any], chains: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        sets, models, calibrations = zip(*problems, strict=True)
        n, m = max(map(len, sets)), max(len(curves.grid) for curves in sets)
        padded = []
        for curves, own in zip(sets, calibrations, strict=True):
            values = dithered(curves.values, width_in(own))
            values = Units(own["center"], own["scale"]).standardize(values)
            margins = 0, m - len(curves.grid), 0, n - len(curves)
            padded.append(pad(values, margins, value=torch.nan))
        basis = _PaddedBasis([model.basis(curves) for curves, model, _ in problems], chains)
        calibration = _padded_calibration(calibrations, int(basis.levels.max()) + 1, m, chains)
        values = _for_chains(padded, chains)
        super().__init__(models[0], values, basis, calibration, device, dtype, None)

        sizes = _for_chains([torch.tensor([len(curves)]) for curves in sets], chains)
        self._scales = _for_chains([own["scale"] for own in calibrations], chains).to(device)
        self._is_real = (torch.arange(n) < sizes).to(device)

    def trace(self, state: State) -> dict[str, Tensor]:
        """Of the real curves alone, as the padding's noise would hide chains that disagree."""
        means, variance = self.atoms_of(state, state["labels"], slice(None))
        misfit = (self._coefficients(state) - means).square() / variance + variance.log()
        by_curve = (misfit @ self.basis.parts.to(misfit))[..., 0]
        noise = pick(state["variance"].expand_as(state["means"])[..., 0], state["labels"])
        return {
            "fit": -by_curve.where(self._is_real, 0).sum(1) / 2,
            "noise": noise.where(self._is_real, torch.nan).nanmean(1).sqrt() * self._scales,
        }

    @cached_property
    def _anchors(self) -> AnchorSource:
        return OwnAnchors(self.points().to(self.device))

    def points(self) -> Tensor:
        return super().points() * self.basis.parts.mT.to(self.dtype)

    def _prepare(self, values: Tensor) -> Tensor:
        return super()._prepare(values) * self.basis.parts.mT


class _PaddedBasis(MatrixBasis):
    def __init__(self, bases: list[Basis], chains: int) -> None:
        m, spare = max(b.length for b in bases), max(int(b.levels.max()) for b in bases) + 1
        matrices = [torch.eye(m, dtype=torch.float64) for _ in bases]
        for b, matrix in zip(bases, matrices, strict=True):
            matrix[: b.length, : b.length] = b.analyze(torch.eye(b.length, dtype=torch.float64))
        levels = _for_chains([pad(b.levels, (0, m - b.length), value=spare) for b in bases], chains)
        super().__init__(_for_chains(matrices, chains), levels)
        self._parts = (levels != spare).double()[..., None]

    @property
    def parts(self) -> Tensor:
        return self._parts


def _padded_calibration(
    calibrations: Sequence[Calibration], levels: int, m: int, chains: int
) -> Calibration:
    joined = {}
    for name in calibrations[0].keys() - {"center", "scale", "dither"}:
        entries = [own[name] for own in calibrations]
        if name in _NO_SIGNAL:
            entries = [pad(own, (0, levels - len(own)), value=_NO_SIGNAL[name]) for own in entries]
        joined[name] = _for_chains(entries, chains)
    return joined | {
        "center": torch.zeros(m, dtype=torch.float64),
        "scale": torch.ones((), dtype=torch.float64),
        "noise_shape": joined["noise_shape"][:, None, None],
        "noise_rate": joined["noise_rate"][..., None],
    }


def _for_chains(by_set: list[Tensor], chains: int) -> Tensor:
    return torch.stack(by_set).repeat_interleave(chains, 0)

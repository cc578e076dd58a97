"""Principal scores of features of the curves, in place of those of their values.

Features come in blocks. Each block is centred and given a total variance of 1, so that all count
alike. In a built-in block, each curve's distance from the centre is replaced by its square root:
real classes differ more in which way they depart from the usual than in how far.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchfclust.data.standardize import some_rows
from torchfclust.data.tiles import map_tiles, tile_height
from torchfclust.errors import InputError
from torchfclust.features import filter_quantiles, scattering, threshold_shares
from torchfclust.interface import Calibration
from torchfclust.models.empirical.amplitude import Amplitude, winsorized
from torchfclust.models.empirical.factors import Factors
from torchfclust.models.subspace.own_features import OWN, OwnFeatures

BLOCKS = {
    "scattering": ("scattering",),
    "thresholds": ("thresholds",),
    "joined": ("values", "scattering", "thresholds"),
    OWN: (OWN,),
}
_POWER = 0.5
# The logarithm of a scattering coefficient is taken with this share of its median added.
_FLOOR_SHARE = 0.1
_CURVES_FOR_THRESHOLDS = 32
# About how many numbers the filters make of a short curve's every point.
_FILTER_OUTPUTS = 64


@dataclass(frozen=True)
class FeatureScores:
    """Its `entries` are a part of the calibration. Those of a block begin with the block's name."""

    entries: Calibration
    device: torch.device
    own: OwnFeatures | None = None

    @classmethod
    def fit(
        cls, curves: Tensor, name: str, count: int, device: torch.device
    ) -> tuple["FeatureScores", Tensor]:
        """Up to `count` scores for complete curves (n, m), and those (n, d) of these curves."""
        own = name if isinstance(name, OwnFeatures) else None
        fitted = cls({}, device, own)
        entries, blocks, sizes = fitted.entries, [], []
        for block in BLOCKS[name]:
            features = fitted._fitted_block(block, curves)
            amplitude = Amplitude.fit(features, 1.0 if block == OWN else _POWER)
            entries |= {f"{block}_{field}": part for field, part in amplitude._asdict().items()}
            blocks.append(amplitude.rescale(features)[0])
            size = winsorized(blocks[-1]).var(0, correction=0).sum().sqrt()
            sizes.append(size.where(size > 1e-9, 1.0).expand(features.shape[1]))
        joined, size = torch.cat(blocks, 1), torch.cat(sizes)
        factors = Factors.fit(winsorized(joined / size), count)
        weights = (factors.directions / factors.variances.sqrt())[:, :count]
        entries["feature_offset"] = factors.offset * size
        entries["feature_weights"] = weights / size[:, None]
        entries["feature_variances"] = factors.variances[:count]
        return fitted, (joined - entries["feature_offset"]) @ entries["feature_weights"]

    @property
    def name(self) -> str:
        return next(name for name, blocks in BLOCKS.items() if blocks == self._blocks)

    def leading(self, count: int) -> "FeatureScores":
        names = "feature_weights", "feature_variances"
        fewer = {name: self.entries[name][..., :count].clone() for name in names}
        return FeatureScores(self.entries | fewer, self.device, self.own)

    def scores(self, curves: Tensor) -> Tensor:
        """(n, d) of complete curves (n, m), on the CPU as they are."""
        entries, blocks = self.entries, []
        for block in self._blocks:
            amplitude = Amplitude(*(entries[f"{block}_{field}"] for field in Amplitude._fields))
            features = self._block(block, curves)
            if features.shape[1] != len(amplitude.center):
                raise InputError(
                    f"features gave {features.shape[1]} numbers for a curve, "
                    f"and {len(amplitude.center)} when the run was fitted"
                )
            blocks.append(amplitude.rescale(features)[0])
        return (torch.cat(blocks, 1) - entries["feature_offset"]) @ entries["feature_weights"]

    @property
    def _blocks(self) -> tuple[str, ...]:
        every = (*BLOCKS["joined"], OWN)
        return tuple(block for block in every if f"{block}_center" in self.entries)

    def _fitted_block(self, block: str, curves: Tensor) -> Tensor:
        """`_block`, with the entries that it reads estimated from these curves."""
        entries = self.entries
        if block == "scattering":
            moduli = self._in_tiles(scattering, curves)
            entries["scattering_floor"] = _FLOOR_SHARE * moduli.median(0).values + 1e-9
            return (moduli + entries["scattering_floor"]).log()
        if block == "thresholds":
            few = some_rows(curves, _CURVES_FOR_THRESHOLDS)
            entries["thresholds"] = filter_quantiles(few.to(self.device, torch.float32)).cpu()
            entries["thresholds_spread"] = curves.new_ones(())
            shares = self._block(block, curves)
            entries["thresholds_spread"] = shares.std(0, correction=0) + 1e-4
            return shares / entries["thresholds_spread"]
        return self._block(block, curves)

    def _block(self, block: str, curves: Tensor) -> Tensor:
        entries = self.entries
        if block == "scattering":
            return (self._in_tiles(scattering, curves) + entries["scattering_floor"]).log()
        if block == "thresholds":
            shares = partial(threshold_shares, thresholds=entries["thresholds"].to(self.device))
            return self._in_tiles(shares, curves.float()) / entries["thresholds_spread"]
        if block == "values":
            return curves
        if self.own is None:
            raise InputError(
                "this run's features are your own, and a function is never saved: "
                "give it again, as in predict(curves, features=function)"
            )
        return self._in_tiles(self.own.of, curves)

    def _in_tiles(self, function: Callable[[Tensor], Tensor], curves: Tensor) -> Tensor:
        m = curves.shape[1]
        height = tile_height(
            max(m, _FILTER_OUTPUTS * min(m, 256)) if self.device.type == "cpu" else m
        )
        return map_tiles(
            lambda tile: function(tile.to(self.device)).cpu(), curves.split(height)
        ).double()

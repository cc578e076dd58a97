"""The local-feature mixture's settings, and the priors that it takes from the data.

For curve i and a detail coefficient t at level j, which is 0 for the coarsest:

    b_it ~ N(β_it, σ²)        β_it ~ G_t        G_t ~ DP(M, π_j N(0, σ² τ_j²) + (1 − π_j) δ₀)
    τ_j² = ν₁ 2^(−γ₁ j)       π_j = min(1, ν₂ 2^(−γ₂ j)), and 0 past the finest level J
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchfclust.bases import Basis
from torchfclust.bases import choice as basis_choice
from torchfclust.checks import non_negative_number, positive_number, whole_number
from torchfclust.data import Curves
from torchfclust.data.standardize import Units, fill_gaps
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, FusedSampler, Model, estimated_once
from torchfclust.models.local.base_measure import LevelPrior
from torchfclust.models.local.coefficients import Coefficients
from torchfclust.models.local.concentration import Concentration
from torchfclust.models.local.history import TieHistory
from torchfclust.models.local.sampler import LocalSampler
from torchfclust.models.mixture import footprint
from torchfclust.models.scale_prior import ScalePrior, ScaleSetting, checked_scale
from torchfclust.priors import Beta, Gamma, InverseGamma, Poisson

_FLAT = Beta(1.0, 1.0)
_SLAB_PRIOR = InverseGamma(1.0, 1.0)
# Each value adds this to the rate of the noise's prior, so that float64 holds for noiseless curves.
_NOISE_SHAPE, _NOISE_FLOOR = 0.5, 1e-12
_MOST_SIMILARITY_BYTES = 4e9
# Memory in float32 tables of all pairs of curves: Ward's tree and the results take this many. Each
# level adds a running mean for each chain group, and two temporary tables to update it.
_WORKING_TABLES = 12
# The fused engine works out every wavelet's value at each position that some curve lacks.
_MOST_WAVELET_VALUES = 2**26
_TERMS_AT_ONCE = 16


@dataclass(frozen=True, kw_only=True)
class LocalFeatureMixture(Model[Curves]):
    """Curves that share some wavelet coefficients without being the same curve.

    The result is the share of coefficients on which each pair ties, and Ward's tree on that.
    None lets the data decide.

    Args:
        wavelet: as for `WaveletMixture`.
        concentration: M, a number or a `Gamma` prior. Several numbers share out a run's chains.
        n_clusters: where the tree is cut for `labels`.
        slab_scale, slab_decay: ν₁, a number or an `InverseGamma` prior, and γ₁.
        inclusion, inclusion_decay: ν₂ and γ₂, or a `Beta` prior that learns each level's π.
        finest_level: J, a number or a `Poisson` prior. None keeps every level.
        noise_prior: of σ², in the data's units.
    """

    name: ClassVar[str] = "local"
    report_package = __package__
    history_type = TieHistory
    draws_partitions = False

    wavelet: basis_choice.Wavelet | None = None
    concentration: float | Sequence[float] | Gamma = 10.0
    n_clusters: int | None = None
    slab_scale: ScaleSetting = None
    slab_decay: float | None = None
    inclusion: float | Beta = _FLAT
    inclusion_decay: float = 0.0
    finest_level: int | Poisson | None = None
    noise_prior: InverseGamma | None = None

    def __post_init__(self) -> None:
        self._set(
            wavelet=basis_choice.checked(self.wavelet),
            concentration=_checked_concentration(self.concentration),
            slab_scale=checked_scale("slab_scale", self.slab_scale),
            inclusion_decay=non_negative_number("inclusion_decay", self.inclusion_decay),
        )
        if self.n_clusters is not None:
            self._set(n_clusters=whole_number("n_clusters", self.n_clusters, 1))
        if self.slab_decay is not None:
            self._set(slab_decay=non_negative_number("slab_decay", self.slab_decay))
        if not isinstance(self.inclusion, Beta):
            self._set(inclusion=positive_number("inclusion, unless a Beta,", self.inclusion))
        elif self.inclusion_decay:
            raise InputError("inclusion_decay needs a number for inclusion, which is now learned")
        if not isinstance(self.finest_level, Poisson | None):
            name = "finest_level, unless a Poisson,"
            self._set(finest_level=whole_number(name, self.finest_level, 0))
        if not isinstance(self.noise_prior, InverseGamma | None):
            raise InputError(f"noise_prior must be an InverseGamma, not {self.noise_prior!r}")

    @property
    def chain_groups(self) -> int:
        return len(self.concentration) if isinstance(self.concentration, tuple) else 1

    def check_chains(self, chains: int) -> None:
        if chains < (count := self.chain_groups):
            raise InputError(f"{count} concentrations need at least {count} chains, not {chains}")

    def resolve(self, curves: Curves) -> Self:
        if self.n_clusters is not None and self.n_clusters > len(curves):
            raise InputError(f"n_clusters is {self.n_clusters}, with only {len(curves)} curves")
        if max(curves.parts) < 2:
            raise InputError("parts of one point have no detail coefficients to compare")
        if (needed := self._similarity_bytes(curves)) > _MOST_SIMILARITY_BYTES:
            raise InputError(
                f"the similarity of {len(curves):,} curves, by level, would need "
                f"{needed / 1e9:,.1f} GB, and the limit is {_MOST_SIMILARITY_BYTES / 1e9:g} GB: "
                "fit a sample of the curves, or use the wavelet or subspace model"
            )
        wavelet, decay = basis_choice.choose(self.wavelet, curves), self.slab_decay
        if decay is None:
            decay = _fitted_decay(*_standardized(curves, wavelet)[1:])
        return replace(self, wavelet=wavelet, slab_decay=decay)

    def memory_needed(self, curves: Curves, chains: int) -> int:
        (n, m), gappy = curves.values.shape, footprint.curves_with_gaps(curves)
        slots = min(n, 6 + math.ceil(max(16, 1.25 * self._expected_clusters(n))))
        own = m * (16 * n + 96 * slots + (32 * n if gappy else 0))
        return self._similarity_bytes(curves) + 64 * n * m + chains * own

    def calibrate(self, curves: Curves) -> Calibration:
        assert self.wavelet is not None, "the model was not resolved"
        units, coefficients, levels = _standardized(curves, self.wavelet)
        noise = InverseGamma(_NOISE_SHAPE, _NOISE_FLOOR * coefficients.numel())
        return units._asdict() | {
            "height_variance": coefficients[:, levels == 0].square().mean() + 1,
            **ScalePrior.of(self.noise_prior, noise, float(units.scale) ** 2).entries("noise"),
            **ScalePrior.of(self.slab_scale, _SLAB_PRIOR).entries("slab"),
        }

    def bind(
        self, curves: Curves, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> LocalSampler:
        assert self.slab_decay is not None, "the model was not resolved"
        data = Coefficients(curves.values, self.basis(curves), calibration, device)
        slab, noise = (ScalePrior.read(calibration, name, device) for name in ("slab", "noise"))
        decays = self.slab_decay, self.inclusion_decay
        levels = LevelPrior(data.levels, slab, decays, self.inclusion, self.finest_level)
        return LocalSampler(data, levels, Concentration(self.concentration, device), noise)

    def scan_cost(self, curves: Curves, calibration: Calibration) -> float | None:
        """In vector operations: each value weighs every cluster, and each gap moves every level."""
        (n, m), missing = curves.values.shape, curves.values.isnan()
        if m * int(missing.any(0).sum()) > _MOST_WAVELET_VALUES:
            return None
        weighing = n * m * (1 + self._expected_clusters(n) / _TERMS_AT_ONCE)
        return weighing + int(missing.sum()) * math.log2(m)

    def fuse(self, sampler: LocalSampler) -> FusedSampler:
        from torchfclust.models.local.fused.sampler import FusedLocalSampler  # it imports Numba

        return FusedLocalSampler(sampler)

    def basis(self, curves: Curves) -> Basis:
        """The wavelet basis for these curves. The model must have been resolved."""
        assert self.wavelet is not None
        return basis_choice.build(self.wavelet, curves)

    def remarks(self) -> list[str]:
        level = self.finest_level
        in_force = [
            isinstance(self.concentration, Gamma) and "The concentration is learned.",
            isinstance(level, Poisson) and "The finest level with any signal is learned.",
            isinstance(level, int) and f"Levels finer than {level} are taken for noise.",
        ]
        return [remark for remark in in_force if isinstance(remark, str)]

    def _expected_clusters(self, n: int) -> float:
        return Concentration(self.concentration, torch.device("cpu")).expected_clusters(n)

    def _similarity_bytes(self, curves: Curves) -> int:
        n, levels = len(curves), max(curves.parts).bit_length()
        return 2 * n * (n - 1) * ((self.chain_groups + 2) * levels + _WORKING_TABLES)


def _checked_concentration(value: Any) -> float | tuple[float, ...] | Gamma:
    if isinstance(value, Gamma):
        return value
    if isinstance(value, np.ndarray | Tensor):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return positive_number("concentration, unless a Gamma or a list,", value)
    numbers = tuple(positive_number("each concentration", number) for number in value)
    if not numbers or len(set(numbers)) < len(numbers):
        raise InputError(f"a list of concentrations needs distinct numbers, not {value!r}")
    return numbers


@estimated_once
def _standardized(curves: Curves, wavelet: basis_choice.Wavelet) -> tuple[Units, Tensor, Tensor]:
    """The units, the interpolated curves' coefficients (curve, m) in them, and their levels (m,).

    The centre is one number: taking off a mean curve would change which coefficients are zero.
    """
    footprint.require_memory_to_estimate(*curves.values.shape)
    values = curves.values[~curves.values.isnan().all(1)]
    center, basis = values.nanmean(), basis_choice.build(wavelet, curves)
    coefficients = basis.analyze(fill_gaps(values - center))
    scale = Units.of(coefficients[:, basis.levels > 0], centered=False).scale
    # Flat curves leave only the transform's rounding in the details, which is no scale.
    scale = scale.maximum(1e-6 * Units.of(coefficients, centered=False).scale)
    return Units(center, scale), coefficients / scale, basis.levels


def _fitted_decay(coefficients: Tensor, levels: Tensor) -> float:
    """γ₁, as minus the least-squares slope of the details' log₂ energy against their level."""
    details, levels = coefficients[:, levels > 0], levels[levels > 0] - 1
    if levels.max() == 0:
        return 0.0
    energy = torch.bincount(levels, details.square().mean(0)) / levels.bincount()
    slope = np.polyfit(levels.numpy(), energy.clamp(min=_NOISE_FLOOR).log2()[levels].numpy(), 1)[0]
    return max(0.0, round(-float(slope), 2))

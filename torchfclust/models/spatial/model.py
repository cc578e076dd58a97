"""The spatial partition's settings.

For site s in region r, with covariates x_si and wavelet transform W:

    W y_s = W (β_r0 + Σ_i x_si ∘ β_ri) + u_s + ε_s

`Voronoi` has the prior of the regions, `EffectPrior` that of W β, and `Variation` those of u and ε.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchfclust.bases import choice as basis_choice
from torchfclust.checks import flag, fraction, one_of, whole_number
from torchfclust.data import Curves
from torchfclust.data.places import distances
from torchfclust.errors import InputError
from torchfclust.interface import Calibration, Model
from torchfclust.models.scale_prior import ScalePrior, ScaleSetting, checked_scale
from torchfclust.models.spatial import calibration as from_data
from torchfclust.models.spatial.moves.boundary import fit_determinants
from torchfclust.models.spatial.parts import Parts
from torchfclust.models.spatial.posterior import SpatialPosterior
from torchfclust.models.spatial.regions.graph import adjacency, find_edges, is_lattice
from torchfclust.models.spatial.regions.layout import Spectra
from torchfclust.models.spatial.regions.sites import Sites
from torchfclust.models.spatial.regions.voronoi import Voronoi
from torchfclust.models.spatial.regression.effect_prior import EffectPrior
from torchfclust.models.spatial.regression.observations import Observations
from torchfclust.models.spatial.regression.variation import Variation
from torchfclust.models.spatial.sampler import SpatialSampler
from torchfclust.priors import Beta, InverseGamma

_FLAT = Beta(1.0, 1.0)
_SCALE_PRIOR, _SLAB_PRIOR = InverseGamma(1.0, 0.5), InverseGamma(1.5, 1.5)
_MOST_REGIONS = 20


@dataclass(frozen=True, kw_only=True)
class SpatialPartition(Model[Curves]):
    """Contiguous regions of a map, whose curves respond alike to any functional covariates.

    The curves need `coords` or `neighbors`. None lets the data decide.

    Args:
        wavelet: as for `WaveletMixture`.
        boundary: K. A site may join any region whose Voronoi cell is within so many steps; 0 gives
            plain Voronoi cells.
        min_size, max_regions: n₀, the fewest sites in a region, and N₀, the most regions.
        penalty: α, a number or a `Beta` prior. Each further region costs a factor of 1 − α.
        distance: what makes the cells: "steps" from neighbour to neighbour, or "coordinates".
        dependence: the values that φ may take, or one that fixes it.
        spatial_share: likewise for ω, the random effects' share of the variance.
        inclusion: π, a number or a `Beta` prior.
        slab_scale, noise_scale: λ and σ², each a number or an `InverseGamma` prior. They multiply
            sizes that are taken from the data.
        pilots: the pilot chains from whose best each chain starts. 0 turns off the search in
            warm-up too.
        standardize: False takes no centre, scale or size from the data.
    """

    name: ClassVar[str] = "spatial"
    posterior_type = SpatialPosterior
    report_package = __package__
    reads_covariates: ClassVar[bool] = True

    wavelet: basis_choice.Wavelet | None = None
    boundary: int = 2
    min_size: int | None = None
    max_regions: int | None = None
    penalty: float | Beta = _FLAT
    distance: str | None = None
    dependence: float | Sequence[float] = (0.2, 0.5, 0.8, 0.95, 0.99)
    spatial_share: float | Sequence[float] = (0.02, 0.2, 0.5, 0.8, 0.95)
    inclusion: float | Beta = _FLAT
    slab_scale: ScaleSetting = None
    noise_scale: ScaleSetting = None
    pilots: int = 3
    standardize: bool = True

    def __post_init__(self) -> None:
        self._set(
            wavelet=basis_choice.checked(self.wavelet),
            boundary=whole_number("boundary", self.boundary, 0),
            dependence=_checked_grid("dependence", self.dependence),
            spatial_share=_checked_grid("spatial_share", self.spatial_share),
            slab_scale=checked_scale("slab_scale", self.slab_scale),
            noise_scale=checked_scale("noise_scale", self.noise_scale),
            pilots=whole_number("pilots", self.pilots, 0),
            standardize=flag("standardize", self.standardize),
        )
        for name in ("min_size", "max_regions"):
            if getattr(self, name) is not None:
                self._set(**{name: whole_number(name, getattr(self, name), 1)})
        for name in ("penalty", "inclusion"):
            if not isinstance(getattr(self, name), Beta):
                self._set(**{name: fraction(f"{name}, unless a Beta,", getattr(self, name))})
        if self.distance is not None:
            one_of("distance", self.distance, ("steps", "coordinates"))

    def resolve(self, curves: Curves) -> Self:
        n = len(curves)
        min_size = self.min_size or min(len(curves.covariate_names) + 4, max(n // 2, 1))
        if min_size > n:
            raise InputError(f"min_size is {min_size}, with only {n} sites")
        if self.distance == "coordinates" and curves.coords is None:
            raise InputError("distance is 'coordinates', but the curves have none")
        is_scattered = (
            curves.neighbors is None and curves.coords is not None and not is_lattice(curves.coords)
        )
        return replace(
            self,
            wavelet=basis_choice.choose(self.wavelet, curves),
            min_size=min_size,
            max_regions=self.max_regions or min(_MOST_REGIONS, n // min_size),
            distance=self.distance or ("coordinates" if is_scattered else "steps"),
        )

    def memory_needed(self, curves: Curves, chains: int) -> int:
        (n, m), p = curves.values.shape, len(curves.covariate_names)
        slots = self._most(n)
        structures = len(self._grid("dependence")) * len(self._grid("spatial_share"))
        by_site = n * m * (32 + (3 * max(p, 8) if p else 0))
        by_region = slots * m * (4 * structures + (6 * m if p else 0))
        shared = 6 * n * n + 3 * m * m + 3 * n * m * (1 + p)
        return 8 * (shared + chains * (5 * n * n + by_site + by_region))

    def calibrate(self, curves: Curves) -> Calibration:
        from_data.check_covariates(curves)
        edges, (wavelets, levels) = find_edges(curves), self._basis(curves)
        known = {"edges": edges} | from_data.units(curves, wavelets, standardize=self.standardize)
        if self.standardize:
            known |= from_data.sizes(curves, known, wavelets, levels)
        else:
            terms = 1 + len(curves.covariate_names)
            known["typical"] = wavelets.new_ones(len(levels))
            known["slab_units"] = wavelets.new_ones(terms, int(levels.max()) + 1)
        variation = self._variation(known, len(curves), edges.device)
        return known | {
            "determinants": fit_determinants(adjacency(len(curves), edges), variation.dependence),
            **ScalePrior.of(self.noise_scale, _SCALE_PRIOR).entries("noise"),
            **ScalePrior.of(self.slab_scale, _SLAB_PRIOR).entries("slab"),
        }

    def bind(
        self, curves: Curves, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> SpatialSampler:
        parts_on = partial(self._parts, curves, calibration)
        return SpatialSampler(parts_on, curves, calibration, self.pilots, device)

    def remarks(self) -> list[str]:
        cells = "steps between neighbours" if self.distance == "steps" else "the coordinates"
        reach = (
            f"a site may join a region up to {self.boundary} step{'s' * (self.boundary > 1)} away"
            if self.boundary
            else "there is no boundary correction"
        )
        return [f"Regions are connected Voronoi cells by {cells}, and {reach}."]

    def _parts(self, curves: Curves, calibration: Calibration, device: torch.device) -> Parts:
        assert self.min_size is not None, "the model was not resolved"
        apart = distances(curves) if self.distance == "coordinates" else None
        sites = Sites(len(curves), calibration["edges"], apart, self.boundary, device)
        wavelets, levels = self._basis(curves)
        slab, units = ScalePrior.read(calibration, "slab", device), calibration["slab_units"]
        return Parts(
            Observations(curves, wavelets, calibration, device),
            Voronoi(sites, self.penalty, self.min_size, self._most(len(curves))),
            Spectra(sites),
            self._variation(calibration, len(curves), device),
            EffectPrior(levels, units.to(device), slab, self.inclusion),
            ScalePrior.read(calibration, "noise", device),
            calibration["determinants"].to(device),
        )

    def _most(self, n: int) -> int:
        """The most regions that a resolved model allows on a map of n sites."""
        assert self.max_regions is not None
        assert self.min_size is not None
        return min(self.max_regions, n // self.min_size)

    def _basis(self, curves: Curves) -> tuple[Tensor, Tensor]:
        """The wavelets (m, m), one a row, and their levels."""
        assert self.wavelet is not None
        basis = basis_choice.build(self.wavelet, curves)
        return basis.synthesize(torch.eye(basis.length, dtype=torch.float64)), basis.levels

    def _variation(self, calibration: Calibration, n: int, device: torch.device) -> Variation:
        grids = self._grid("spatial_share"), self._grid("dependence")
        degree = 2 * len(calibration["edges"]) / n
        return Variation(calibration["typical"].to(device), *grids, degree)

    def _grid(self, name: str) -> tuple[float, ...]:
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,)


def _checked_grid(name: str, value: Any) -> float | tuple[float, ...]:
    if isinstance(value, np.ndarray | Tensor):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return fraction(f"{name}, unless a list,", value)
    if not value:
        raise InputError(f"{name} needs at least one value")
    return tuple(fraction(f"each {name}", number) for number in value)

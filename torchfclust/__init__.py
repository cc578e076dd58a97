"""Bayesian nonparametric clustering of curves, many chains at once, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchfclust.errors import InputError as InputError
from torchfclust.errors import Notice as Notice

# "X as X" tells type checkers that a name is public.
if TYPE_CHECKING:
    from torchfclust import kernels as kernels
    from torchfclust import report as report
    from torchfclust.api.geweke import geweke_test as geweke_test
    from torchfclust.api.many import fit_many as fit_many
    from torchfclust.api.many import resume_many as resume_many
    from torchfclust.api.module import GibbsModule as GibbsModule
    from torchfclust.api.runs import fit as fit
    from torchfclust.api.runs import load as load
    from torchfclust.api.runs import resume as resume
    from torchfclust.bases import WaveletBasis as WaveletBasis
    from torchfclust.data import Curves as Curves
    from torchfclust.data import Profiles as Profiles
    from torchfclust.data import stack as stack
    from torchfclust.estimator import FunctionalClustering as FunctionalClustering
    from torchfclust.interface import Model as Model
    from torchfclust.interface import Sampler as Sampler
    from torchfclust.io import read_curves as read_curves
    from torchfclust.many.results import ManyResults as ManyResults
    from torchfclust.models.graph import GraphPartition as GraphPartition
    from torchfclust.models.graph import GraphPosterior as GraphPosterior
    from torchfclust.models.local import LocalFeatureMixture as LocalFeatureMixture
    from torchfclust.models.local import LocalPosterior as LocalPosterior
    from torchfclust.models.mixture.conjugate import ConjugateMixture as ConjugateMixture
    from torchfclust.models.nested import NestedMixture as NestedMixture
    from torchfclust.models.nested import NestedPosterior as NestedPosterior
    from torchfclust.models.spatial import SpatialPartition as SpatialPartition
    from torchfclust.models.spatial import SpatialPosterior as SpatialPosterior
    from torchfclust.models.spline import SplineMixture as SplineMixture
    from torchfclust.models.subspace import SubspaceMixture as SubspaceMixture
    from torchfclust.models.wavelet import Besov as Besov
    from torchfclust.models.wavelet import Offsets as Offsets
    from torchfclust.models.wavelet import SpatialOffset as SpatialOffset
    from torchfclust.models.wavelet import WaveletMixture as WaveletMixture
    from torchfclust.models.wavelet.likelihood import WaveletLikelihood as WaveletLikelihood
    from torchfclust.posterior import Posterior as Posterior
    from torchfclust.priors import Beta as Beta
    from torchfclust.priors import Gamma as Gamma
    from torchfclust.priors import InverseGamma as InverseGamma
    from torchfclust.priors import InverseWishart as InverseWishart
    from torchfclust.priors import Poisson as Poisson
    from torchfclust.simulated import doppler_curves as doppler_curves

__version__ = "0.1.0"

# Names load on first use, so that `torchfclust --help` does not wait for torch.
_HOMES = {
    "api.geweke": ("geweke_test",),
    "api.many": ("fit_many", "resume_many"),
    "api.module": ("GibbsModule",),
    "api.runs": ("fit", "load", "resume"),
    "bases": ("WaveletBasis",),
    "data": ("Curves", "Profiles", "stack"),
    "estimator": ("FunctionalClustering",),
    "interface": ("Model", "Sampler"),
    "io": ("read_curves",),
    "many.results": ("ManyResults",),
    "models.graph": ("GraphPartition", "GraphPosterior"),
    "models.local": ("LocalFeatureMixture", "LocalPosterior"),
    "models.mixture.conjugate": ("ConjugateMixture",),
    "models.nested": ("NestedMixture", "NestedPosterior"),
    "models.spatial": ("SpatialPartition", "SpatialPosterior"),
    "models.spline": ("SplineMixture",),
    "models.subspace": ("SubspaceMixture",),
    "models.wavelet": ("Besov", "Offsets", "SpatialOffset", "WaveletMixture"),
    "models.wavelet.likelihood": ("WaveletLikelihood",),
    "posterior": ("Posterior",),
    "priors": ("Beta", "Gamma", "InverseGamma", "InverseWishart", "Poisson"),
    "simulated": ("doppler_curves",),
}
__all__ = sorted(sum(_HOMES.values(), ("InputError", "Notice", "kernels", "report")))


def __getattr__(name: str) -> Any:
    if name in ("kernels", "report"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

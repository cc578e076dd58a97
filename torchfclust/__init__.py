"""Bayesian nonparametric clustering of curves, many chains at once, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchfclust.errors import InputError, Notice

if TYPE_CHECKING:
    from torchfclust import kernels, report
    from torchfclust.api.geweke import geweke_test
    from torchfclust.api.many import fit_many, resume_many
    from torchfclust.api.module import GibbsModule
    from torchfclust.api.runs import fit, load, resume
    from torchfclust.bases import WaveletBasis
    from torchfclust.data import Curves, Profiles, stack
    from torchfclust.estimator import FunctionalClustering
    from torchfclust.interface import Model, Sampler
    from torchfclust.io import read_curves
    from torchfclust.many.results import ManyResults
    from torchfclust.models.graph import GraphPartition, GraphPosterior
    from torchfclust.models.local import LocalFeatureMixture, LocalPosterior
    from torchfclust.models.mixture.conjugate import ConjugateMixture
    from torchfclust.models.nested import NestedMixture, NestedPosterior
    from torchfclust.models.spatial import SpatialPartition, SpatialPosterior
    from torchfclust.models.spline import SplineMixture
    from torchfclust.models.subspace import SubspaceMixture
    from torchfclust.models.wavelet import Besov, Offsets, SpatialOffset, WaveletMixture
    from torchfclust.models.wavelet.likelihood import WaveletLikelihood
    from torchfclust.posterior import Posterior
    from torchfclust.priors import Beta, Gamma, InverseGamma, InverseWishart, Poisson
    from torchfclust.simulated import doppler_curves

__version__ = "0.1.0"

__all__ = [
    "Besov",
    "Beta",
    "ConjugateMixture",
    "Curves",
    "FunctionalClustering",
    "Gamma",
    "GibbsModule",
    "GraphPartition",
    "GraphPosterior",
    "InputError",
    "InverseGamma",
    "InverseWishart",
    "LocalFeatureMixture",
    "LocalPosterior",
    "ManyResults",
    "Model",
    "NestedMixture",
    "NestedPosterior",
    "Notice",
    "Offsets",
    "Poisson",
    "Posterior",
    "Profiles",
    "Sampler",
    "SpatialOffset",
    "SpatialPartition",
    "SpatialPosterior",
    "SplineMixture",
    "SubspaceMixture",
    "WaveletBasis",
    "WaveletLikelihood",
    "WaveletMixture",
    "doppler_curves",
    "fit",
    "fit_many",
    "geweke_test",
    "kernels",
    "load",
    "read_curves",
    "report",
    "resume",
    "resume_many",
    "stack",
]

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


def __getattr__(name: str) -> Any:
    if name in ("kernels", "report"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

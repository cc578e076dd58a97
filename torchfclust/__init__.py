"""Bayesian nonparametric clustering of curves, many chains at once, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchfclust.errors import InputError, Notice

if TYPE_CHECKING:
    from torchfclust import kernels, report
    from torchfclust.api import fit, load, resume
    from torchfclust.bases import WaveletBasis
    from torchfclust.data import Curves, Profiles, stack
    from torchfclust.estimator import FunctionalClustering
    from torchfclust.io import read_curves
    from torchfclust.many import ManyResults, fit_many, resume_many
    from torchfclust.models import (
        Besov,
        GraphPartition,
        LocalFeatureMixture,
        NestedMixture,
        Offsets,
        SpatialOffset,
        SpatialPartition,
        SplineMixture,
        SubspaceMixture,
        WaveletMixture,
    )
    from torchfclust.models.wavelet.likelihood import WaveletLikelihood
    from torchfclust.posterior import (
        GraphPosterior,
        LocalPosterior,
        NestedPosterior,
        Posterior,
        SpatialPosterior,
    )
    from torchfclust.priors import Beta, Gamma, InverseGamma, InverseWishart, Poisson
    from torchfclust.runner.module import GibbsModule
    from torchfclust.simulated import doppler_curves

__version__ = "0.1.0"

__all__ = [
    "Besov",
    "Beta",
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
    "NestedMixture",
    "NestedPosterior",
    "Notice",
    "Offsets",
    "Poisson",
    "Posterior",
    "Profiles",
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
    "api": ("fit", "load", "resume"),
    "bases": ("WaveletBasis",),
    "data": ("Curves", "Profiles", "stack"),
    "estimator": ("FunctionalClustering",),
    "io": ("read_curves",),
    "many": ("ManyResults", "fit_many", "resume_many"),
    "models": (
        "Besov",
        "LocalFeatureMixture",
        "Offsets",
        "NestedMixture",
        "GraphPartition",
        "SpatialOffset",
        "SpatialPartition",
        "SplineMixture",
        "SubspaceMixture",
        "WaveletMixture",
    ),
    "models.wavelet.likelihood": ("WaveletLikelihood",),
    "posterior": (
        "GraphPosterior",
        "LocalPosterior",
        "NestedPosterior",
        "Posterior",
        "SpatialPosterior",
    ),
    "priors": ("Beta", "Gamma", "InverseGamma", "InverseWishart", "Poisson"),
    "runner.module": ("GibbsModule",),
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

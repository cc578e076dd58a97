"""Bayesian nonparametric clustering of curves, many chains at once, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchfclust.errors import InputError, Notice

if TYPE_CHECKING:
    from torchfclust import kernels, report
    from torchfclust.api import fit, load, resume
    from torchfclust.bases import WaveletBasis
    from torchfclust.data import Curves
    from torchfclust.estimator import FunctionalClustering
    from torchfclust.io import read_curves
    from torchfclust.models import SubspaceMixture, WaveletMixture
    from torchfclust.posterior import Posterior
    from torchfclust.priors import Beta, Gamma, InverseGamma
    from torchfclust.runner.module import GibbsModule
    from torchfclust.simulated import doppler_curves

__version__ = "0.1.0"

__all__ = [
    "Beta",
    "Curves",
    "FunctionalClustering",
    "Gamma",
    "GibbsModule",
    "InputError",
    "InverseGamma",
    "Notice",
    "Posterior",
    "SubspaceMixture",
    "WaveletBasis",
    "WaveletMixture",
    "doppler_curves",
    "fit",
    "kernels",
    "load",
    "read_curves",
    "report",
    "resume",
]

# Names load on first use, so that `torchfclust --help` does not wait for torch.
_HOMES = {
    "api": ("fit", "load", "resume"),
    "bases": ("WaveletBasis",),
    "data": ("Curves",),
    "estimator": ("FunctionalClustering",),
    "io": ("read_curves",),
    "models": ("SubspaceMixture", "WaveletMixture"),
    "posterior": ("Posterior",),
    "priors": ("Beta", "Gamma", "InverseGamma"),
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

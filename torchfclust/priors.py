"""Priors for hyperparameters. Give one where a setting should be learned, a number to fix it."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchfclust.checks import positive_number


@dataclass(frozen=True)
class Prior:
    """A distribution whose parameters are all positive."""

    def __post_init__(self) -> None:
        for field in fields(self):
            name = f"{type(self).__name__}'s {field.name}"
            object.__setattr__(self, field.name, positive_number(name, getattr(self, field.name)))


@dataclass(frozen=True)
class Gamma(Prior):
    """Density proportional to x^(shape − 1) exp(−rate x)."""

    shape: float
    rate: float

    def log_density(self, value: Tensor) -> Tensor:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return constant + (self.shape - 1) * value.log() - self.rate * value


@dataclass(frozen=True)
class InverseGamma(Prior):
    """The distribution of 1/x for x ~ Gamma(shape, rate)."""

    shape: float
    rate: float


@dataclass(frozen=True)
class Beta(Prior):
    """Density proportional to x^(a − 1) (1 − x)^(b − 1)."""

    a: float
    b: float

    def log_density_at_odds(self, log_odds: Tensor) -> Tensor:
        """The log density of x, computed from log(x / (1 − x)) to stay accurate near 0 and 1."""
        constant = math.lgamma(self.a + self.b) - math.lgamma(self.a) - math.lgamma(self.b)
        return (self.a - 1) * logsigmoid(log_odds) + (self.b - 1) * logsigmoid(-log_odds) + constant


@dataclass(frozen=True)
class Poisson(Prior):
    """A prior for a count."""

    mean: float


@dataclass(frozen=True)
class InverseWishart(Prior):
    """A prior for a covariance matrix, with `scale` times the identity as its scale matrix."""

    degrees: float
    scale: float


def inverse_gamma_log_density(value: Tensor, shape: Tensor, rate: Tensor) -> Tensor:
    """Elementwise, for rates that follow the data and so differ between levels."""
    ratio = rate / value
    return shape * ratio.log() - ratio - torch.log(value) - shape.lgamma()


PRIORS: dict[str, type[Prior]] = {
    "gamma": Gamma,
    "inverse_gamma": InverseGamma,
    "inverse_wishart": InverseWishart,
    "beta": Beta,
    "poisson": Poisson,
}

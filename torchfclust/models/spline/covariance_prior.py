"""A covariance matrix that is either fixed or learned under an inverse Wishart prior."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.errors import InputError
from torchfclust.interface import Calibration
from torchfclust.kernels.linalg import cholesky, invert_lower, log_determinant
from torchfclust.priors import InverseWishart

CovarianceSetting = float | InverseWishart | None


class CovariancePrior(NamedTuple):
    """`scale` is (p, p). With no degrees of freedom, the matrix is fixed at it."""

    degrees: float
    scale: Tensor

    @classmethod
    def of(cls, name: str, setting: CovarianceSetting, scale: Tensor) -> "CovariancePrior":
        """None is the vaguest prior that has a mean, which is `scale`."""
        p, identity = len(scale), torch.eye(len(scale), dtype=torch.float64)
        if setting is None:
            return cls(p + 2.0, scale)
        if not isinstance(setting, InverseWishart):
            return cls(0.0, setting * identity)
        if setting.degrees < p:
            raise InputError(
                f"{name} needs at least {p} degrees for {p} knots, not {setting.degrees:g}"
            )
        return cls(setting.degrees, setting.scale * identity)

    @classmethod
    def read(cls, calibration: Calibration, name: str, device: torch.device) -> "CovariancePrior":
        return cls(float(calibration[f"{name}_degrees"]), calibration[f"{name}_scale"].to(device))

    def entries(self, name: str) -> Calibration:
        return {f"{name}_degrees": self.scale.new_tensor(self.degrees), f"{name}_scale": self.scale}

    def typical(self, chains: int) -> Tensor:
        return (self.scale / max(self.degrees - len(self.scale) - 1, 1)).expand(chains, -1, -1)

    def draw(self, count: Tensor, scatter: Tensor, generator: Generator) -> Tensor:
        """(chain, p, p), given `count` (chain,) normal vectors with this scatter matrix."""
        if not self.degrees:
            return self.typical(len(count))
        bartlett = random.wishart_factor(self.degrees + count, len(self.scale), generator)
        root = cholesky(self.scale + scatter) @ invert_lower(bartlett).mT
        return root @ root.mT

    def log_marginal(self, count: int, scatter: Tensor) -> Tensor:
        """(chain,) of those vectors, up to a constant."""
        return -(self.degrees + count) / 2 * log_determinant(cholesky(self.scale + scatter))

    def log_density(self, value: Tensor) -> Tensor:
        """(chain,), up to a constant."""
        factor = cholesky(value)
        fit = (invert_lower(factor) @ cholesky(self.scale)).square().sum((1, 2))
        power = self.degrees + len(self.scale) + 1
        return -(power * log_determinant(factor) + fit) / 2 * bool(self.degrees)

"""A positive setting that is either fixed or learned under an inverse gamma prior."""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.checks import positive_number
from torchfclust.interface import Calibration
from torchfclust.priors import InverseGamma, inverse_gamma_log_density

ScaleSetting = float | InverseGamma | None


def checked_scale(name: str, value: Any) -> ScaleSetting:
    if isinstance(value, InverseGamma | None):
        return value
    return positive_number(f"{name}, unless an InverseGamma,", value)


class ScalePrior(NamedTuple):
    """Inverse gamma priors of values (chain, j), with fields (j,) or (chain, j).

    Where `is_fixed`, the value is not drawn but is rate / shape.
    """

    shape: Tensor
    rate: Tensor
    is_fixed: Tensor

    @classmethod
    def of(cls, setting: ScaleSetting, default: InverseGamma, unit: float = 1.0) -> "ScalePrior":
        """The setting is divided by `unit`; the default, which stands in for None, is not."""
        if setting is None:
            shape, rate = default.shape, default.rate
        elif isinstance(setting, InverseGamma):
            shape, rate = setting.shape, setting.rate / unit
        else:
            shape, rate = 1.0, setting / unit
        numbers = torch.tensor([[shape], [rate]], dtype=torch.float64)
        return cls(numbers[0], numbers[1], torch.tensor([isinstance(setting, float)]))

    @classmethod
    def read(cls, calibration: Calibration, name: str, device: torch.device) -> "ScalePrior":
        return cls(*(calibration[f"{name}_{field}"].to(device) for field in cls._fields))

    def entries(self, name: str) -> Calibration:
        return {f"{name}_{field}": value for field, value in self._asdict().items()}

    def typical(self, chains: int) -> Tensor:
        return (self.rate / self.shape).expand(chains, -1)

    def unless_fixed(self, drawn: Tensor) -> Tensor:
        return torch.where(self.is_fixed, self.rate / self.shape, drawn)

    def draw(self, count: float | Tensor, squares: Tensor, generator: Generator) -> Tensor:
        """The variance of `count` centred normal values, given their sum of squares (chain, j)."""
        drawn = random.inverse_gamma(self.shape + count / 2, self.rate + squares / 2, generator)
        return self.unless_fixed(drawn)

    def simulate(self, chains: int, generator: Generator) -> Tensor:
        return self.draw(0, torch.zeros_like(self.typical(chains)), generator)

    def log_density(self, value: Tensor) -> Tensor:
        """(chain,)"""
        each = inverse_gamma_log_density(value, self.shape, self.rate)
        return each.masked_fill(self.is_fixed, 0).sum(1)

"""The Metropolis-Hastings test, for many proposals at once."""

import torch
from torch import Generator, Tensor

from torchfclust import random


def accepts(log_ratio: Tensor, generator: Generator) -> Tensor:
    """Which proposals to take. A ratio that is NaN is refused."""
    return random.uniform(log_ratio.shape, log_ratio, generator).log_() < log_ratio


def select(accepted: Tensor, proposed: Tensor, current: Tensor) -> Tensor:
    """The proposed values where they were accepted. `accepted` has their leading axes."""
    trailing = (1,) * (proposed.ndim - accepted.ndim)
    return torch.where(accepted.view(*accepted.shape, *trailing), proposed, current)

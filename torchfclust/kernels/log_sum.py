"""Sums of exponentials over large tables."""

from torch import Tensor

from torchfclust.random import LOWEST_LOG_PROBABILITY


def log_sum(scores: Tensor, dim: int) -> Tensor:
    """A faster `logsumexp`, which overwrites `scores`."""
    top = scores.amax(dim, keepdim=True)
    total = scores.sub_(top).clamp_(min=LOWEST_LOG_PROBABILITY).exp_().sum(dim)
    return total.log_() + top.squeeze(dim)

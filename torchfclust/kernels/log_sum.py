"""Sums of exponentials over large tables."""

from torch import Tensor

# exp() is many times slower where its result is subnormal.
_NEGLIGIBLE = -80.0


def log_sum(scores: Tensor, dim: int) -> Tensor:
    """`logsumexp`, which uses up its argument."""
    top = scores.amax(dim, keepdim=True)
    return scores.sub_(top).clamp_(min=_NEGLIGIBLE).exp_().sum(dim).log_() + top.squeeze(dim)

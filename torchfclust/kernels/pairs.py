"""Tables over all pairs of curves."""

import torch
from torch import Tensor


def same_cluster(labels: Tensor, dtype: torch.dtype) -> Tensor:
    """Labels (chain, n) to a new table (chain, n, n): one for a pair that shares a label, or zero.

    A comparison that stays in one dtype is several times faster than a mask that is converted.
    """
    numbers = labels.to(dtype)
    table = numbers.new_empty(*labels.shape, labels.shape[1])
    return torch.eq(numbers[:, :, None], numbers[:, None], out=table)

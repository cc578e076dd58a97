"""What a sweep may assume of the device that it runs on."""

import torch
from torch import Tensor


def reads_are_free(tensor: Tensor) -> bool:
    """Whether values may steer Python code. A GPU would have to wait for them, and a sweep that is
    being compiled has none yet."""
    return tensor.is_cpu and not torch.compiler.is_compiling()

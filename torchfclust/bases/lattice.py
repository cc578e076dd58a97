"""Orthogonal wavelet filters as angles (Vaidyanathan and Hoang 1988).

A filter's even and odd taps are built by delays and rotations, each of which keeps it orthonormal
to its own shifts. So any angles give an orthonormal filter, and a gradient step cannot spoil it.
The angles add up to π / 4, which gives the wavelet one vanishing moment.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfclust.errors import InputError


def filter_from_angles(angles: Tensor) -> Tensor:
    """The low-pass filter (2 k + 2,) of k free angles."""
    first = math.pi / 4 - angles.sum(0, keepdim=True)
    even, odd = first.cos(), first.sin()
    for angle in angles:
        even, odd = _rotate(pad(even, (0, 1)), pad(odd, (1, 0)), angle)
    return torch.stack([even, odd], 1).flatten()


def angles_of_filter(low_pass: Tensor) -> Tensor:
    """Undo `filter_from_angles`, last rotation first."""
    even, odd = low_pass.view(-1, 2).T
    angles = low_pass.new_zeros(len(even) - 1)
    for at in reversed(range(len(angles))):
        # Either end tells the angle; the larger tells it more accurately.
        ends = torch.stack([odd[0], even[0], -even[-1], odd[-1]]).view(2, 2)
        angles[at] = torch.atan2(*ends[ends.norm(dim=1).argmax()])
        even, odd = _rotate(even, odd, -angles[at])
        even, odd = even[:-1], odd[1:]
    if not torch.allclose(filter_from_angles(angles), low_pass, atol=1e-6):
        raise InputError(f"a filter of {len(low_pass)} taps is too long to learn: use a shorter")
    return angles


def _rotate(even: Tensor, odd: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    return angle.cos() * even - angle.sin() * odd, angle.sin() * even + angle.cos() * odd

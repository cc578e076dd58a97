"""A square, orthonormal, differentiable wavelet transform for curves of any length.

Each level is one periodised ptwt step. A level of odd length first gives up one coefficient,
the contrast of its last point with the mean of the others. That is a rotation, so nothing is
padded or interpolated, and a constant curve still lands wholly in the first coefficient.
"""

import math
from typing import Any

import numpy as np
import ptwt
import pywt
import torch
from ptwt import WaveletTensorTuple
from torch import Tensor

from torchfclust.checks import whole_number
from torchfclust.errors import InputError

# Up to this length one matrix product is faster than a cascade of convolutions.
_LONGEST_DENSE = 1024


class WaveletBasis:
    """The full-depth transform of curves of `length` points.

    Coefficients run from coarse to fine. For a power of two they equal PyWavelets'
    `wavedec(mode="periodization")`, joined end to end.

    Attributes:
        levels: (m,) each coefficient's level; 0 is the single scaling coefficient.
        level_sizes: the number of coefficients at each level.
    """

    def __init__(self, length: int, wavelet: str = "sym8") -> None:
        self.length = whole_number("the curve length", length, 1)
        self._wavelet = orthogonal_wavelet(wavelet)
        self._overhang = self._wavelet.dec_len // 2 - 1
        self._matrices: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        self._filter_banks: dict[torch.device, WaveletTensorTuple] = {}
        lengths = [self.length >> halvings for halvings in range(self.length.bit_length() - 1)]
        self.level_sizes = [1] + [size - size // 2 for size in reversed(lengths)]
        self.levels = torch.repeat_interleave(torch.tensor(self.level_sizes))

    def analyze(self, curves: Tensor) -> Tensor:
        """Curves (..., m) to coefficients (..., m)."""
        self._check(curves)
        if self.length <= _LONGEST_DENSE:
            return curves @ self._matrix(curves)
        return self._cascade_down(curves)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        """Coefficients (..., m) to curves (..., m): the inverse and the transpose of `analyze`."""
        self._check(coefficients)
        if self.length <= _LONGEST_DENSE:
            return coefficients @ self._matrix(coefficients).mT
        return self._cascade_up(coefficients)

    def _check(self, tensor: Tensor) -> None:
        if tensor.shape[-1:] != (self.length,) or not tensor.is_floating_point():
            raise InputError(
                f"expected floating-point values of shape (..., {self.length}), "
                f"not {tensor.dtype} of shape {tuple(tensor.shape)}"
            )

    def _matrix(self, like: Tensor) -> Tensor:
        key = (like.device, like.dtype)
        if key not in self._matrices:
            identity = torch.eye(self.length, dtype=torch.float64)
            self._matrices[key] = self._cascade_down(identity).to(like)
        return self._matrices[key]

    def _filters(self, like: Tensor) -> Any:
        """Kept on each device: ptwt would copy PyWavelets' filters there at every level.

        Its annotations refuse its own `WaveletTensorTuple`, hence `Any`.
        """
        if like.device not in self._filter_banks:
            with torch.inference_mode(False):
                bank = like.new_tensor(self._wavelet.filter_bank)
            self._filter_banks[like.device] = WaveletTensorTuple(*bank)
        return self._filter_banks[like.device]

    # Both cascades run in float64, which also keeps them clear of TF32 convolutions on a GPU.

    def _cascade_down(self, curves: Tensor) -> Tensor:
        smooth = curves.reshape(-1, self.length).double()
        fine_to_coarse = []
        while smooth.shape[1] > 1:
            if smooth.shape[1] % 2:
                smooth, contrast = _take_contrast(smooth)
                fine_to_coarse.append(contrast)
            smooth, detail = self._halve(smooth)
            fine_to_coarse.append(detail)
        return torch.cat([smooth, *reversed(fine_to_coarse)], 1).to(curves).view(curves.shape)

    def _cascade_up(self, coefficients: Tensor) -> Tensor:
        smooth, *levels = coefficients.reshape(-1, self.length).double().split(self.level_sizes, 1)
        for level in levels:
            half = smooth.shape[1]
            smooth = self._double(smooth, level[:, :half])
            if level.shape[1] > half:
                smooth = _return_contrast(smooth, level[:, half:])
        return smooth.to(coefficients).reshape(coefficients.shape)

    def _halve(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        wrapped = _wrap(signal, self._overhang)
        smooth, detail = ptwt.wavedec(wrapped, self._filters(signal), mode="zero", level=1)
        kept = slice(self._overhang, self._overhang + signal.shape[1] // 2)
        return smooth[:, kept], detail[:, kept]

    def _double(self, smooth: Tensor, detail: Tensor) -> Tensor:
        wrapped = [_wrap(smooth, self._overhang), _wrap(detail, self._overhang)]
        signal = ptwt.waverec(wrapped, self._filters(smooth))
        return signal[:, self._overhang : self._overhang + 2 * smooth.shape[1]]


def orthogonal_wavelet(name: str) -> pywt.Wavelet:
    """PyWavelets' filters of that name, if they are orthonormal."""
    advice = "use haar, db1 to db38, sym2 to sym20 or coif1 to coif17"
    if name not in pywt.wavelist(kind="discrete"):
        raise InputError(f"unknown wavelet {name!r}: {advice}")
    wavelet = pywt.Wavelet(name)
    # PyWavelets calls dmey orthogonal though it is only nearly so; trust the filter instead.
    overlaps = np.correlate(wavelet.dec_lo, wavelet.dec_lo, "full")[wavelet.dec_len - 1 :: 2]
    if not wavelet.orthogonal or not np.allclose(overlaps, np.eye(len(overlaps))[0], atol=1e-8):
        raise InputError(f"the wavelet {name!r} is not orthogonal: {advice}")
    return wavelet


def _wrap(signal: Tensor, overhang: int) -> Tensor:
    """Continue (batch, length) periodically at both ends, more than once round if need be."""
    length = signal.shape[1]
    return signal[:, torch.arange(-overhang, length + overhang, device=signal.device) % length]


def _take_contrast(signal: Tensor) -> tuple[Tensor, Tensor]:
    """Rotate (batch, l + 1) into (batch, l), shifted by a constant, and one contrast (batch, 1)."""
    head, last = signal[:, :-1], signal[:, -1:]
    return _rotate(head, last, direction=1)


def _return_contrast(head: Tensor, contrast: Tensor) -> Tensor:
    return torch.cat(_rotate(head, contrast, direction=-1), 1)


def _rotate(head: Tensor, last: Tensor, direction: int) -> tuple[Tensor, Tensor]:
    """Turn the plane of the head's mean and the last point, so that a constant leaves the last."""
    root = math.sqrt(head.shape[1])
    angle = direction * math.atan2(1, root)
    level = head.sum(1, keepdim=True) / root
    turned = math.cos(angle) * level + math.sin(angle) * last
    return head + (turned - level) / root, math.cos(angle) * last - math.sin(angle) * level

"""A square, orthonormal, differentiable wavelet transform for curves of any length.

Each level is one periodised ptwt step. A level of odd length first gives up one coefficient,
the contrast of its last point with the mean of the others. That is a rotation, so nothing is
padded or interpolated, and a constant curve still lands wholly in the first coefficient.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ptwt
import pywt
import torch
from ptwt import WaveletTensorTuple
from torch import Tensor

from torchfclust.bases.base import Basis
from torchfclust.checks import whole_number
from torchfclust.errors import InputError

# Up to this length one matrix product is faster than a cascade of convolutions.
_LONGEST_DENSE = 1024


class WaveletBasis(Basis):
    """The full-depth transform of curves of `length` points.

    Coefficients run from coarse to fine. For a power of two they equal PyWavelets'
    `wavedec(mode="periodization")`, joined end to end. `wavelet` is a PyWavelets name, or the taps
    of a low-pass filter (its `rec_lo`), which can take gradients.

    Attributes:
        levels: (m,) each coefficient's level; 0 is the single scaling coefficient.
        level_sizes: the number of coefficients at each level.
    """

    def __init__(self, length: int, wavelet: str | Sequence[float] | Tensor = "sym8") -> None:
        self.length = whole_number("the curve length", length, 1)
        self._low_pass = low_pass_filter(wavelet)
        self._overhang = len(self._low_pass) // 2 - 1
        # A matrix that was kept would hold on to the first pass's graph.
        self._is_dense = self.length <= _LONGEST_DENSE and not self._low_pass.requires_grad
        self._matrices: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        self._filter_banks: dict[torch.device, WaveletTensorTuple] = {}
        lengths = [self.length >> halvings for halvings in range(self.length.bit_length() - 1)]
        self.level_sizes = [1] + [size - size // 2 for size in reversed(lengths)]
        self.levels = torch.repeat_interleave(torch.tensor(self.level_sizes))

    def analyze(self, curves: Tensor) -> Tensor:
        """Curves (..., m) to coefficients (..., m)."""
        self._check(curves)
        if self._is_dense:
            return curves @ self._matrix(curves)
        return self._cascade_down(curves)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        """Coefficients (..., m) to curves (..., m): the inverse and the transpose of `analyze`."""
        self._check(coefficients)
        if self._is_dense:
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
        if like.device not in self._filter_banks or self._low_pass.requires_grad:
            with torch.inference_mode(False):
                low = self._low_pass.to(like.device).clone()
                high = low.flip(0) * (1 - 2 * (torch.arange(len(low), device=low.device) % 2))
                bank = WaveletTensorTuple(low.flip(0), high.flip(0), low, high)
            self._filter_banks[like.device] = bank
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


def low_pass_filter(wavelet: Any) -> Tensor:
    """The float64 taps of a wavelet given by its PyWavelets name or as taps, if orthonormal."""
    if isinstance(wavelet, str):
        advice = "use haar, db1 to db38, sym2 to sym20 or coif1 to coif17"
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise InputError(f"unknown wavelet {wavelet!r}: {advice}")
        named = pywt.Wavelet(wavelet)
        taps = torch.tensor(named.rec_lo, dtype=torch.float64)
        # PyWavelets calls dmey orthogonal though it is only nearly so; trust the filter instead.
        if not (named.orthogonal and _is_orthonormal(taps)):
            raise InputError(f"the wavelet {wavelet!r} is not orthogonal: {advice}")
        return taps
    try:
        taps = torch.as_tensor(wavelet, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"wavelet must be a name or a filter, not {wavelet!r}") from error
    if taps.ndim != 1 or not len(taps) or len(taps) % 2 or not _is_orthonormal(taps):
        raise InputError(
            "a wavelet's low-pass filter needs an even number of taps that add up to √2, and are "
            "orthonormal to their own shifts by two"
        )
    return taps


def _is_orthonormal(low_pass: Tensor) -> bool:
    taps = low_pass.detach().cpu().numpy()
    overlaps = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
    errors = [*(overlaps - np.eye(len(overlaps))[0]), taps.sum() - math.sqrt(2)]
    return bool(np.abs(errors).max() < 1e-8)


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

"""A square, orthonormal, differentiable wavelet transform for curves of any length.

Each level is one periodised ptwt step. A level of odd length first gives up one coefficient,
the contrast of its last point with the mean of the others. That is a rotation, so nothing is
padded or interpolated, and a constant curve still lands wholly in the first coefficient.

The steps are linear, so unless the filter takes gradients they are applied as matrices, which ptwt
builds once. That is several times faster than its convolutions.
"""

import math
from collections.abc import Callable, Sequence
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

# Up to this length one matrix product is the fastest. Its cost for a point grows with the length,
# so finer levels apply one small matrix to each block of this many points.
_LONGEST_DENSE, _BLOCK = 256, 32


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
        # A step needs this many extra points at each end, from the periodic continuation.
        self._margin = len(self._low_pass) // 2 - 1
        self._matrices: dict[tuple[str, torch.device, torch.dtype], Tensor] = {}
        self._filter_banks: dict[torch.device, WaveletTensorTuple] = {}
        lengths = [self.length >> halvings for halvings in range(self.length.bit_length() - 1)]
        self.level_sizes = [1] + [size - size // 2 for size in reversed(lengths)]
        self._fine_sizes = [size - size // 2 for size in reversed(lengths) if size > _LONGEST_DENSE]
        self.levels = torch.repeat_interleave(torch.tensor(self.level_sizes))

    def analyze(self, curves: Tensor) -> Tensor:
        """Curves (..., m) to coefficients (..., m)."""
        self._check(curves)
        # A cached matrix would keep the first pass's autograd graph, so a learned filter convolves.
        if self._low_pass.requires_grad:
            whole = _cascade_down(curves.double(), self._halve, 1)
            return torch.cat(whole, -1).to(curves)
        smooth, *details = _cascade_down(curves, self._halve_by_blocks, _LONGEST_DENSE)
        coarse = smooth @ self._matrix(self._dense, curves)
        return torch.cat([coarse, *details], -1) if details else coarse

    def synthesize(self, coefficients: Tensor) -> Tensor:
        """Coefficients (..., m) to curves (..., m): the inverse and the transpose of `analyze`."""
        self._check(coefficients)
        if self._low_pass.requires_grad:
            smooth, *levels = coefficients.double().split(self.level_sizes, -1)
            return _cascade_up(smooth, levels, self._double).to(coefficients)
        dense = self._matrix(self._dense, coefficients)
        if not self._fine_sizes:
            return coefficients @ dense.mT
        coarse, *levels = coefficients.split([len(dense), *self._fine_sizes], -1)
        return _cascade_up(coarse @ dense.mT, levels, self._double_by_blocks)

    def _check(self, tensor: Tensor) -> None:
        if tensor.shape[-1:] != (self.length,) or not tensor.is_floating_point():
            raise InputError(
                f"expected floating-point values of shape (..., {self.length}), "
                f"not {tensor.dtype} of shape {tuple(tensor.shape)}"
            )

    def _matrix(self, build: Callable[[], Tensor], like: Tensor) -> Tensor:
        key = (build.__name__, like.device, like.dtype)
        if key not in self._matrices:
            with torch.inference_mode(False):
                self._matrices[key] = build().to(like)
        return self._matrices[key]

    def _dense(self) -> Tensor:
        """The matrix of all coarse levels, applied to the smooth that the fine levels leave."""
        identity = torch.eye(self.length - sum(self._fine_sizes), dtype=torch.float64)
        return torch.cat(_cascade_down(identity, self._halve, 1), 1)

    def _block_down(self) -> Tensor:
        """(2, point, coefficient) from a block with its margins, to its smooth and detail."""
        identity = torch.eye(_BLOCK + 2 * self._margin, dtype=torch.float64)
        return torch.stack(self._step_down(identity))

    def _block_up(self) -> Tensor:
        """(coefficient, point) from the smooth and then the detail, each with its margins."""
        identity = torch.eye(_BLOCK + 4 * self._margin, dtype=torch.float64)
        return self._step_up(*identity.chunk(2, 1))

    def _filters(self, like: Tensor) -> Any:
        """The filter bank, cached by device: ptwt would copy it there at every level.

        Its annotations refuse its own `WaveletTensorTuple`, hence `Any`.
        """
        if like.device not in self._filter_banks or self._low_pass.requires_grad:
            with torch.inference_mode(False):
                low = self._low_pass.to(like.device).clone()
                high = low.flip(0) * (1 - 2 * (torch.arange(len(low), device=low.device) % 2))
                bank = WaveletTensorTuple(low.flip(0), high.flip(0), low, high)
            self._filter_banks[like.device] = bank
        return self._filter_banks[like.device]

    def _halve_by_blocks(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        blocks, half = _blocks(signal, _BLOCK, self._margin), signal.shape[-1] // 2
        low, high = self._matrix(self._block_down, signal)
        return (blocks @ low).flatten(-2)[..., :half], (blocks @ high).flatten(-2)[..., :half]

    def _double_by_blocks(self, smooth: Tensor, detail: Tensor) -> Tensor:
        both = [_blocks(part, _BLOCK // 2, self._margin) for part in (smooth, detail)]
        signal = torch.cat(both, -1) @ self._matrix(self._block_up, smooth)
        return signal.flatten(-2)[..., : 2 * smooth.shape[-1]]

    # The convolutions run in float64, which also keeps them clear of TF32 on a GPU.

    def _halve(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        return self._step_down(_wrap(signal, self._margin))

    def _double(self, smooth: Tensor, detail: Tensor) -> Tensor:
        return self._step_up(_wrap(smooth, self._margin), _wrap(detail, self._margin))

    def _step_down(self, wrapped: Tensor) -> tuple[Tensor, Tensor]:
        smooth, detail = ptwt.wavedec(wrapped, self._filters(wrapped), mode="zero", level=1)
        kept = slice(self._margin, wrapped.shape[-1] // 2)
        return smooth[..., kept], detail[..., kept]

    def _step_up(self, smooth: Tensor, detail: Tensor) -> Tensor:
        signal = ptwt.waverec([smooth, detail], self._filters(smooth))
        return signal[..., self._margin : 2 * smooth.shape[-1] - 3 * self._margin]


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


def _cascade_down(
    smooth: Tensor, halve: Callable[[Tensor], tuple[Tensor, Tensor]], longest: int
) -> list[Tensor]:
    """Halve until at most `longest` points remain. Returns those, then details, coarse to fine."""
    fine_to_coarse = []
    while smooth.shape[-1] > longest:
        if smooth.shape[-1] % 2:
            smooth, contrast = _rotate(smooth[..., :-1], smooth[..., -1:], direction=1)
            fine_to_coarse.append(contrast)
        smooth, detail = halve(smooth)
        fine_to_coarse.append(detail)
    return [smooth, *reversed(fine_to_coarse)]


def _cascade_up(
    smooth: Tensor, levels: list[Tensor], double: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    for level in levels:
        half = smooth.shape[-1]
        smooth = double(smooth, level[..., :half])
        if level.shape[-1] > half:
            smooth = torch.cat(_rotate(smooth, level[..., half:], direction=-1), -1)
    return smooth.contiguous()


def _wrap(signal: Tensor, margin: int, extra: int = 0) -> Tensor:
    """Continue (..., length) periodically at both ends, more than once round if need be."""
    length = signal.shape[-1]
    ends = torch.arange(-margin, margin + extra, device=signal.device) % length
    return torch.cat([signal[..., ends[:margin]], signal, signal[..., ends[margin:]]], -1)


def _blocks(signal: Tensor, step: int, margin: int) -> Tensor:
    """Cut a periodic (..., length) into overlapping (..., block, step + 2 margin)."""
    wrapped = _wrap(signal, margin, extra=-signal.shape[-1] % step)
    return wrapped.unfold(-1, step + 2 * margin, step).contiguous()


def _rotate(head: Tensor, last: Tensor, direction: int) -> tuple[Tensor, Tensor]:
    """Rotate in the plane of the head's mean and the last point, so a constant's last is zero."""
    root = math.sqrt(head.shape[-1])
    angle = direction * math.atan2(1, root)
    level = head.sum(-1, keepdim=True) / root
    rotated = math.cos(angle) * level + math.sin(angle) * last
    return head + (rotated - level) / root, math.cos(angle) * last - math.sin(angle) * level

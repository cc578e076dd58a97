"""Wavelet scattering (Mallat 2012): how much a curve oscillates, by octave and by stretch of x.

A modulus drops the phase of an oscillation, so curves that are alike but out of step get alike
features. That needs analytic wavelets, and ptwt's fast transforms are real. Here each octave is cut
from the curve's Fourier transform and inverted on a grid no finer than it needs, at a cost of
m log m for all of them.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

WINDOWS = 4


def scattering(values: Tensor) -> Tensor:
    """The mean moduli (n, feature) of orders one and two, in each quarter of curves (n, m)."""
    # With its mirror image a curve is periodic, and its ends make no jump.
    mirrored, means = torch.cat([values, values.flip(1)], 1), []
    for center, envelope in _envelopes(mirrored, values.shape[1]):
        means.append(_window_means(envelope))
        means += [_window_means(second) for _, second in _envelopes(envelope, center / 2)]
    return torch.cat(means, 1)


def _envelopes(periodic: Tensor, center: float) -> Iterator[tuple[float, Tensor]]:
    """The modulus in each octave, from the one around `center` cycles down to that around two."""
    if center < 2:
        return
    spectrum = torch.fft.rfft(periodic, norm="forward")
    while center >= 2:
        top = min(math.ceil(2 * center), spectrum.shape[1])
        cycles = torch.arange(top, dtype=periodic.dtype, device=periodic.device)
        # The squares of these windows sum to one over the octaves.
        window = (math.pi / 2 * (cycles / center).log2().clamp(-1, 1)).cos()
        length = max(1 << (2 * top - 3).bit_length(), 2 * WINDOWS)
        yield center, torch.fft.ifft(spectrum[:, :top] * window, length, norm="forward").abs()
        center /= 2


def _window_means(envelope: Tensor) -> Tensor:
    return envelope.unflatten(1, (2 * WINDOWS, -1))[:, :WINDOWS].mean(2)

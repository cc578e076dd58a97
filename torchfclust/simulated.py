"""Simulated curves with known classes, for trying the library out."""

import math

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.checks import positive_number, whole_number
from torchfclust.data import Curves

_PHASES = 8
_BUMPED = 3


def doppler_curves(
    n: int = 200, m: int = 128, *, noise: float = 0.1, seed: int = 0
) -> tuple[Curves, Tensor]:
    """Ray and Mallick's shifted Doppler signals in white noise, and their classes (n,).

    Class c, from 0 to 7, is −0.025 + 0.6 √(t (1 − t)) sin(2.1 π / (t − t0)) with
    t0 = (c + 0.5) / 8 + 1 / 256. Class 8 is the last three curves: class 0 with a Gaussian bump of
    height 1 and standard deviation 0.02 at t = 0.7.
    """
    n, m = whole_number("n", n, _PHASES + _BUMPED), whole_number("m", m, 2)
    grid = torch.arange(1, m + 1, dtype=torch.float64) / m
    phase = (torch.arange(_PHASES)[:, None] + 0.5) / _PHASES + 1 / 256
    # A grid point can fall on t0, where the sine has no limit.
    wave = torch.sin(2.1 * math.pi / (grid - phase)).nan_to_num(0.0)
    signals = -0.025 + 0.6 * (grid * (1 - grid)).sqrt() * wave
    bumped = signals[:1] + torch.exp(-0.5 * ((grid - 0.7) / 0.02) ** 2)
    classes = torch.cat([torch.arange(n - _BUMPED) % _PHASES, torch.full((_BUMPED,), _PHASES)])
    errors = random.normal((n, m), grid, random.seeded(whole_number("seed", seed, 0)))
    values = torch.cat([signals, bumped])[classes] + positive_number("noise", noise) * errors
    return Curves(values, grid=grid), classes

"""Small data sets, and samplers run by hand."""

import numpy as np
import torch

import torchfclust as tfc
from torchfclust import random
from torchfclust.data import as_data

FIVE_CURVES = np.array(
    [
        [0.9, 0.7, -0.2, 0.1],
        [1.2, 0.3, 0.1, -0.4],
        [-0.3, 0.2, 0.8, 0.4],
        [-0.6, -0.4, 0.5, 1.1],
        [0.2, 0.4, 0.3, -0.1],
    ]
)
FIXED_MODEL = tfc.WaveletMixture(
    wavelet="haar",
    concentration=1.0,
    slab_scale=3.0,
    inclusion=0.4,
    noise_prior=tfc.InverseGamma(2.0, 0.5),
    standardize=False,
)


def with_gaps(values, *cells):
    values = values.copy()
    for cell in cells:
        values[cell] = np.nan
    return values


def bind(model, values, device="cpu", dtype=torch.float32):
    curves = as_data(values)
    model = model.resolve(curves)
    return model.bind(curves, model.calibrate(curves), torch.device(device), dtype)


def run(sampler, move=None, *, chains=4000, sweeps=40, seed=0):
    """The state of independent chains after some sweeps, or other moves, from one cluster."""
    generator = random.seeded(seed, sampler.device)
    state = sampler.init(torch.zeros(chains, sampler.n, dtype=torch.long), generator)
    for _ in range(sweeps):
        state = move(sampler, state, generator) if move else sampler.step(state, generator)[0]
    return state

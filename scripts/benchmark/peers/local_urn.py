"""The speed baseline for local features: Suarez and Ghosal's (2016) sequential urn, in Numba.

It is their section 7 with the misprints mended, for the default model: a fixed concentration, and
a learned variance, slab scale and inclusion for each level. Atoms are drawn again after each pass,
and the exponential of an atom too far away to matter is skipped.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from scripts.benchmark.peers.polya_urn.state import LOG_ROUNDING_ERROR, compiled

Floats, Integers = NDArray[np.float64], NDArray[np.int64]
TRACES = ("noise", "n_clusters", "slab_scale")


class Problem(NamedTuple):
    values: Floats  # (t, n) the detail coefficients
    levels: Integers  # (t,)
    decay: Floats  # (t,) τ² over the slab scale
    concentration: float
    noise_prior: tuple[float, float]  # each prior is (shape, rate), or the beta's (a, b)
    slab_prior: tuple[float, float]
    inclusion_prior: tuple[float, float]


class Chain(NamedTuple):
    """Each coefficient has a slot for every curve, so there is no cap."""

    labels: Integers  # (t, n)
    atoms: Floats  # (t, n)
    counts: Floats  # (t, n)
    scales: Floats  # σ² and the slab scale
    inclusion: Floats  # (level,)
    rng: Generator


class LocalUrn:
    """Chains, each on one core, from labels (chain, t, n) and atoms (chain, t, slot)."""

    def __init__(
        self, problem: Problem, labels: Integers, atoms: Floats, scales: Floats, inclusion: Floats
    ) -> None:
        self._problem, n = problem, labels.shape[2]
        atoms = np.pad(atoms, [(0, 0), (0, 0), (0, n - atoms.shape[2])])
        counts = np.apply_along_axis(np.bincount, 2, labels, minlength=n).astype(float)
        streams = np.random.default_rng(0).spawn(len(labels))
        parts = labels.astype(np.int64), atoms, counts, scales.copy(), inclusion.copy(), streams
        self.chains = [Chain(*own) for own in zip(*parts, strict=True)]

    def advance(self, sweeps: int) -> dict[str, Floats]:
        """Traces (chain, sweep). The first call compiles."""
        with ThreadPoolExecutor(os.cpu_count()) as cores:
            traces = list(cores.map(lambda chain: _run(self._problem, chain, sweeps), self.chains))
        return dict(zip(TRACES, np.stack(traces, 1), strict=True))


@compiled
def _run(problem: Problem, chain: Chain, sweeps: int) -> Floats:
    traces, (details, n), rng = np.empty((3, sweeps)), problem.values.shape, chain.rng
    for sweep in range(sweeps):
        residual = energy = distinct = 0.0
        slabs, spikes = np.zeros((2, len(chain.inclusion)))
        for t, level in enumerate(problem.levels):
            slab, share = chain.scales[1] * problem.decay[t], chain.inclusion[level]
            values, labels, atoms, counts = (
                problem.values[t],
                chain.labels[t],
                chain.atoms[t],
                chain.counts[t],
            )
            base = chain.scales[0], slab, share
            used = _reseat(values, labels, atoms, counts, base, problem.concentration, rng)
            sums, has_zero = np.zeros(used), False
            for i in range(n):
                sums[labels[i]] += values[i]
            for k in range(used):
                if counts[k]:
                    atoms[k] = _draw_atom(counts[k], sums[k], base, rng)
                    energy += atoms[k] ** 2 / problem.decay[t]
                    slabs[level] += atoms[k] != 0
                    spikes[level] += atoms[k] == 0
                    has_zero |= atoms[k] == 0
            for i in range(n):
                residual += (values[i] - atoms[labels[i]]) ** 2
            distinct += has_zero

        shape, rate = problem.noise_prior
        rate += (residual + energy / chain.scales[1]) / 2
        chain.scales[0] = rate / rng.standard_gamma(shape + (details * n + slabs.sum()) / 2)
        shape, rate = problem.slab_prior
        rate += energy / chain.scales[0] / 2
        chain.scales[1] = rate / rng.standard_gamma(shape + slabs.sum() / 2)
        a, b = problem.inclusion_prior
        for level in range(len(slabs)):
            chain.inclusion[level] = rng.beta(a + slabs[level], b + spikes[level])
        traces[0, sweep], traces[2, sweep] = math.sqrt(chain.scales[0]), chain.scales[1]
        traces[1, sweep] = (distinct + slabs.sum()) / details
    return traces


@compiled
def _reseat(
    values: Floats,
    labels: Integers,
    atoms: Floats,
    counts: Floats,
    base: tuple[float, float, float],
    concentration: float,
    rng: Generator,
) -> int:
    """One pass of the urn over a coefficient. Returns the slot from which all are empty."""
    variance, slab, share = base
    used, cumulative, sharpness = labels.max() + 1, np.empty(len(values)), -0.5 / variance
    spike_mass, slab_mass = concentration * (1 - share), concentration * share / math.sqrt(1 + slab)
    for i, value in enumerate(values):
        counts[labels[i]] -= 1
        # Weights are relative to the exponential in the slab's density, so that they cannot all
        # underflow. The floor stops the others from overflowing for a value far from zero.
        at_zero = sharpness * value**2
        unit = max(at_zero / (1 + slab), -600.0)
        total = opening = slab_mass + spike_mass * math.exp(at_zero - unit)
        for k in range(used):
            exponent = sharpness * (value - atoms[k]) ** 2 - unit
            if exponent > LOG_ROUNDING_ERROR:
                total += counts[k] * math.exp(exponent)
            cumulative[k] = total
        target, k = rng.random() * total, 0
        if target < opening:
            while counts[k]:
                k += 1
            atoms[k], used = _draw_atom(1.0, value, base, rng), max(used, k + 1)
        else:
            k = np.searchsorted(cumulative[:used], target, side="right")
        labels[i] = k
        counts[k] += 1
    return used


@compiled
def _draw_atom(
    count: float, total: float, base: tuple[float, float, float], rng: Generator
) -> float:
    variance, slab, share = base
    precision = count + 1 / slab
    log_factor = (total**2 / (precision * variance) - math.log(precision * slab)) / 2
    if rng.random() * (share + (1 - share) * math.exp(-log_factor)) >= share:
        return 0.0
    return total / precision + math.sqrt(variance / precision) * rng.standard_normal()

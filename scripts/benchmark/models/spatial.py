"""Time a whole sweep at the paper's size beside its component-wise update, in one run.

There are 18 × 24 sites in six bands, 128 points, and 16 covariates that are nearly collinear.
"""

import statistics
import time
from argparse import Namespace
from typing import NamedTuple

import numpy as np
import torch

import torchfclust as tfc
from scripts.benchmark.peers.componentwise import update_region
from scripts.benchmark.processes import peak_gigabytes
from torchfclust import random
from torchfclust.posterior.partitions import adjusted_rand
from torchfclust.runner import intake
from torchfclust.runner.chains import Chains
from torchfclust.runner.settings import RunSettings

CHAINS, COLUMNS = 4, 24


class Size(NamedTuple):
    """`sweeps` are timed in each of four turns."""

    rows: int
    points: int
    covariates: int
    warmup: int
    sweeps: int


PAPER, QUICK = Size(18, 128, 16, 20, 5), Size(2, 16, 2, 1, 1)


def simulate(size: Size) -> tuple[tfc.Curves, np.ndarray]:
    rng, t = np.random.default_rng(0), np.arange(size.points) / size.points
    coords = np.indices((size.rows, COLUMNS)).reshape(2, -1).T
    classes = coords[:, 1] // 4
    shared, own = (
        rng.normal(size=(len(coords), count, size.points)) for count in (1, size.covariates)
    )
    covariates = shared + 0.3 * own
    waves = np.sin(2 * np.pi * (t + rng.random((6, size.covariates, 1))))
    effects = waves * (rng.random((6, size.covariates, 1)) < 0.25)
    values = (covariates * effects[classes]).sum(1) + np.cos(2 * np.pi * t) * classes[:, None]
    values += 0.5 * rng.normal(size=values.shape)
    return tfc.Curves(values, coords=coords, covariates=covariates), classes


def componentwise_seconds(chains: Chains, chain: int, rng: np.random.Generator) -> float:
    """For all the regions of one chain, from the state that it is in."""
    state = chains.state
    parts = chains.problem.bind(torch.device("cpu"), torch.float64).parts
    slabs = parts.effect_prior.draw_slabs(state["effects"], state["scale"], random.seeded(0))
    tables = state["effects"], parts.residuals(state), parts.variation.parts(state)[0], *slabs
    effects, residuals, variance, slab, log_odds = (part[chain].numpy().copy() for part in tables)
    labels, data = state["labels"][chain].numpy(), parts.data
    design, wavelets = data.design.numpy(), data.wavelets.numpy()
    began = time.process_time()
    for slot in np.unique(labels):
        sites, priors = labels == slot, (variance[slot], slab[slot], log_odds[slot])
        update_region(effects[slot], residuals[sites], design[sites], wavelets, *priors, rng)
    return time.process_time() - began


def run(options: Namespace) -> None:
    size, rng = QUICK if options.quick else PAPER, np.random.default_rng(0)
    curves, classes = simulate(size)
    settings = RunSettings(chains=CHAINS, warmup=size.warmup, draws=None, init=classes)
    chains = intake.prepare(curves, tfc.SpatialPartition(), settings)
    chains.attach(torch.device("cpu"))
    chains.advance(size.warmup)
    ours, theirs = [], []
    # Taking turns spreads any drift in the machine's speed over both.
    for chain in range(CHAINS):
        began = time.process_time()
        regions = chains.advance(size.sweeps)["n_clusters"]
        ours.append((time.process_time() - began) / (size.sweeps * CHAINS))
        theirs.append(componentwise_seconds(chains, chain, rng))
    own, plain = statistics.median(ours), statistics.median(theirs)
    agreement = adjusted_rand(torch.tensor(classes), chains.state["labels"])
    print(f"regions {regions.tolist()}, least adjusted Rand index {agreement.min():.2f}")
    print(f"CPU seconds a chain-sweep: {own:.3f}; component-wise update alone: {plain:.2f}")
    print(f"{plain / own:.1f} times faster; peak memory {peak_gigabytes():.2f} GB")

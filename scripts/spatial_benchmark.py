"""Time a whole sweep at the paper's size beside its component-wise update, in one run.

There are 18 × 24 sites in six bands, 128 points, and 16 covariates that are nearly collinear.
"""

import argparse
import statistics
import time

import numpy as np
import torch

import torchfclust as tfc
from scripts.benchmark import peak_gigabytes
from scripts.spatial_componentwise import update_region
from torchfclust import random
from torchfclust.posterior.partitions import adjusted_rand
from torchfclust.runner import intake
from torchfclust.runner.chains import Chains
from torchfclust.runner.settings import RunSettings

ROWS, COLUMNS, POINTS, COVARIATES, CHAINS = 18, 24, 128, 16, 4


def simulate() -> tuple[tfc.Curves, np.ndarray]:
    rng, t = np.random.default_rng(0), np.arange(POINTS) / POINTS
    coords = np.indices((ROWS, COLUMNS)).reshape(2, -1).T
    classes = coords[:, 1] // 4
    shared, own = (rng.normal(size=(len(coords), size, POINTS)) for size in (1, COVARIATES))
    covariates = shared + 0.3 * own
    waves = np.sin(2 * np.pi * (t + rng.random((6, COVARIATES, 1))))
    effects = waves * (rng.random((6, COVARIATES, 1)) < 0.25)
    values = (covariates * effects[classes]).sum(1) + np.cos(2 * np.pi * t) * classes[:, None]
    values += 0.5 * rng.normal(size=values.shape)
    return tfc.Curves(values, coords=coords, covariates=covariates), classes


def componentwise_seconds(run: Chains, chain: int, rng: np.random.Generator) -> float:
    """For all the regions of one chain, from the state that the run is in."""
    state = run.state
    parts = run.model.bind(run.curves, run.calibration, torch.device("cpu"), torch.float64).parts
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--warmup", type=int, default=20)
    parser.add_argument("--sweeps", type=int, default=5, help="in each of four turns")
    options, (curves, classes) = parser.parse_args(), simulate()
    settings = RunSettings(chains=CHAINS, warmup=options.warmup, draws=None, init=classes)
    run, rng = intake.prepare(curves, tfc.SpatialPartition(), settings), np.random.default_rng(0)
    run.attach(torch.device("cpu"))
    run.advance(options.warmup)
    ours, theirs = [], []
    # Taking turns spreads any drift in the machine's speed over both.
    for chain in range(CHAINS):
        began = time.process_time()
        regions = run.advance(options.sweeps)["n_clusters"]
        ours.append((time.process_time() - began) / (options.sweeps * CHAINS))
        theirs.append(componentwise_seconds(run, chain, rng))
    own, plain = statistics.median(ours), statistics.median(theirs)
    agreement = adjusted_rand(torch.tensor(classes), run.state["labels"])
    print(f"regions {regions.tolist()}, least adjusted Rand index {agreement.min():.2f}")
    print(f"CPU seconds a chain-sweep: {own:.3f}; component-wise update alone: {plain:.2f}")
    print(f"{plain / own:.1f} times faster; peak memory {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()

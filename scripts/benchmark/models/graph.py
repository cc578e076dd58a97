"""How the graph partition's sweep grows with the vertices, in CPU time, and its peak memory."""

import statistics
import tempfile
from argparse import Namespace
from collections.abc import Callable

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.benchmark.page import print_header, print_row
from scripts.benchmark.processes import cpu_seconds, in_a_new_process, peak_gigabytes
from scripts.benchmark.simulated.graph_modules import one_factor, planted
from torchfclust import random

CHAINS, MODULES, ROUNDS = 8, 10, 3
VERTICES = (50, 100, 200, 500)


def modules(n: int) -> tuple[np.ndarray, np.ndarray]:
    return planted(one_factor(0.5, 0.9), [n // MODULES] * MODULES, flipped=True)


def milliseconds(action: Callable[[], object]) -> float:
    return 1000 * statistics.median(cpu_seconds(action) for _ in range(ROUNDS))


@torch.inference_mode()
def timings(n: int) -> list[object]:
    """A move's time includes its share of the one inversion that starts a sweep's moves."""
    values, classes = modules(n)
    curves, generator = tfc.Curves(values), random.seeded(0)
    model = tfc.GraphPartition(form="covariance").resolve(curves)
    sampler = model.bind(curves, model.calibrate(curves), torch.device("cpu"), torch.float64)
    state = sampler.init(torch.tensor(classes).expand(CHAINS, -1), generator)
    scatter = sampler.variables.scatter(state)
    sweep = milliseconds(lambda: sampler.step(state, generator))
    move = milliseconds(lambda: sampler.draw_vertices(state, scatter, generator)) / sampler.visits
    factorisation = milliseconds(lambda: sampler.log_marginal(state))
    return [n, sampler.visits, round(sweep), f"{move:.1f}", f"{factorisation:.1f}"]


def large_fit(n: int) -> tuple[float, float]:
    """The peak gigabytes of a fit with its report, and its adjusted Rand index."""
    values, classes = modules(n)
    with tempfile.TemporaryDirectory() as folder:
        settings = {"chains": CHAINS, "warmup": 25, "draws": 10, "device": "cpu"}
        posterior = tfc.fit(
            values, tfc.GraphPartition(), run_dir=folder, progress=False, **settings
        )
    return peak_gigabytes(), adjusted_rand_score(classes, posterior.labels)


def run(options: Namespace) -> None:
    sizes = (2 * MODULES,) if options.quick else VERTICES
    peak, score = in_a_new_process(large_fit, sizes[-1])
    print(f"{sizes[-1]} vertices, a fit and its report: {peak:.2f} GB, ARI {score:.2f}\n")
    print_header("Vertices", "Moves in a sweep", "Sweep", "One move", "One factorisation")
    for n in sizes:
        print_row(*timings(n))

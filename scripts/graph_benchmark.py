"""How the graph partition's sweep grows with the vertices, in CPU time, and its peak memory."""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from scripts.benchmark import peak_gigabytes
from scripts.graph_modules import one_factor, planted
from scripts.real_data import print_row
from torchfclust import random

CHAINS, MODULES, ROUNDS = 8, 10, 3
VERTICES = (50, 100, 200, 500)


def modules(n):
    return planted(one_factor(0.5, 0.9), [n // MODULES] * MODULES, flipped=True)


def milliseconds(action):
    def once():
        began = time.process_time()
        action()
        return 1000 * (time.process_time() - began)

    return statistics.median(once() for _ in range(ROUNDS))


@torch.inference_mode()
def timings(n):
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


def large_fit():
    values, classes = modules(VERTICES[-1])
    with tempfile.TemporaryDirectory() as folder:
        settings = {"chains": CHAINS, "warmup": 25, "draws": 10, "device": "cpu"}
        posterior = tfc.fit(
            values, tfc.GraphPartition(), run_dir=folder, progress=False, **settings
        )
    return peak_gigabytes(), adjusted_rand_score(classes, posterior.labels)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
        peak, score = fresh_process.submit(large_fit).result()
    print(f"{VERTICES[-1]} vertices, a fit and its report: {peak:.2f} GB, ARI {score:.2f}\n")
    print_row(["Vertices", "Moves in a sweep", "Sweep", "One move", "One factorisation"])
    print_row(["---"] * 5)
    for n in VERTICES:
        print_row(timings(n))


if __name__ == "__main__":
    main()

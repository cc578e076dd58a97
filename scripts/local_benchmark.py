"""Time the local-feature sampler beside the paper's urn, in one run, on every core.

Both get the EEG curves, the same model and priors, and the same warmed-up state.
"""

import argparse
import multiprocessing
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import torchfclust as tfc
from scripts.benchmark import peak_gigabytes
from scripts.local_urn import TRACES, LocalUrn, Problem
from torchfclust.posterior.convergence import effective_sample_size
from torchfclust.runner.chains import Chains
from torchfclust.runner.settings import RunSettings

CHAINS, ROUNDS = 8, 5


def urn_like(run: Chains) -> LocalUrn:
    """The urn on the same problem, from the state that `run` is in."""
    priors, model, state = run.calibration, run.model, run.state
    basis = model.basis(run.curves)
    details = basis.analyze((run.curves.values - priors["center"]) / priors["scale"])[:, 1:]
    levels = basis.levels[1:].numpy() - 1
    problem = Problem(
        details.T.contiguous().numpy(),
        levels,
        2.0 ** (-model.slab_decay * levels),
        model.concentration,
        (float(priors["noise_shape"]), float(priors["noise_rate"])),
        (float(priors["slab_shape"]), float(priors["slab_rate"])),
        (model.inclusion.a, model.inclusion.b),
    )
    scales = torch.cat([state["variance"], state["slab_scale"]], 1)
    start = state["labels"], state["atoms"], scales, state["inclusion_log_odds"].sigmoid()
    return LocalUrn(problem, *(part.numpy() for part in start))


def compare(curves: tfc.Curves, concentration: float, warmup: int, sweeps: int) -> None:
    """Our time includes the traces, the similarity and the draws' trees; the urn has none."""
    settings = RunSettings(chains=CHAINS, warmup=warmup, draws=None)
    run = Chains.prepare(curves, tfc.LocalFeatureMixture(concentration=concentration), settings)
    run.attach(torch.device("cpu"))
    run.advance(warmup)
    samplers = {"batched": run, "urn": urn_like(run)}
    samplers["urn"].advance(0)
    seconds, drawn = {name: [] for name in samplers}, []
    # Taking turns spreads any drift in the machine's speed over both.
    for _ in range(ROUNDS):
        for name, sampler in samplers.items():
            began = time.perf_counter()
            last = sampler.advance(sweeps)
            seconds[name].append(time.perf_counter() - began)
        drawn.append(last)
    urn = {name: torch.tensor(np.hstack([each[name] for each in drawn])) for name in TRACES}
    urn["noise"] *= run.calibration["scale"]
    for name, traces in {"batched": run.posterior().traces, "urn": urn}.items():
        own, total = statistics.median(seconds[name]), sum(seconds[name])
        print(
            f"M = {concentration:g}, {name}: {CHAINS * sweeps / own:.0f} chain-sweeps a second, "
            f"{statistics.median(seconds['urn']) / own:.2f} of the urn's"
        )
        for quantity in TRACES:
            size, mean = effective_sample_size(traces[quantity]), traces[quantity].mean()
            print(
                f"  {quantity}: mean {mean:.4g}, {size:.0f} effective, {size / total:.2f} a second"
            )


def gigabytes_of_a_long_fit() -> float:
    """Random walks, whose coarse coefficients take many values, with gaps: the costly case."""
    generator = torch.Generator().manual_seed(0)
    walks = torch.randn(500, 1024, generator=generator).cumsum(1)
    walks[torch.rand(walks.shape, generator=generator) < 0.05] = torch.nan
    posterior = tfc.fit(
        walks, tfc.LocalFeatureMixture(), warmup=60, draws=100, device="cpu", progress=False
    )
    tfc.report.figures(posterior)
    return peak_gigabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds bonn_eeg_128.csv")
    folder = parser.parse_args().data
    warnings.simplefilter("ignore", tfc.Notice)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
        peak = fresh_process.submit(gigabytes_of_a_long_fit).result()
    print(f"500 x 1,024, {CHAINS} chains: peak memory of a fit and its figures {peak:.2f} GB")
    for concentration in (1.0, 10.0, 20.0):
        compare(tfc.read_curves(folder / "bonn_eeg_128.csv"), concentration, 500, 120)


if __name__ == "__main__":
    main()

"""Effective samples a second of the local-feature mixture and of the paper's urn, on every core.

Both get the EEG curves, the same model and priors, the same warmed-up state and the same time.
"""

import argparse
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchfclust as tfc
from scripts.benchmark import peak_gigabytes
from scripts.local_urn import TRACES, LocalUrn, Problem
from torchfclust.posterior.diagnostics.convergence import effective_sample_size
from torchfclust.runner import intake
from torchfclust.runner.chains import Chains
from torchfclust.runner.settings import RunSettings

CHAINS, WARMUP = 8, 500
TURN = 48  # draws


class Lap(NamedTuple):
    """A sampler's traces (chain, draw), and the time that they took."""

    traces: dict[str, torch.Tensor]
    seconds: float

    def rate(self, name: str) -> float:
        """Effective samples a second."""
        return effective_sample_size(self.traces[name]) / self.seconds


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


def race(curves: tfc.Curves, concentration: float, warmup: int, seconds: float) -> dict[str, Lap]:
    """Our time includes the traces, the similarity and the draws' trees; the urn has none."""
    settings = RunSettings(chains=CHAINS, warmup=warmup, draws=None, engine="fused")
    run = intake.prepare(curves, tfc.LocalFeatureMixture(concentration=concentration), settings)
    run.attach(torch.device("cpu"))
    run.advance(warmup)
    urn = urn_like(run)
    urn.advance(0)
    spent, drawn = {"ours": 0.0, "urn": 0.0}, []
    # Taking turns spreads any drift in the machine's speed over both.
    while min(spent.values()) < seconds:
        name, began = min(spent, key=spent.__getitem__), time.perf_counter()
        if name == "ours":
            run.advance(TURN)
        else:
            drawn.append(urn.advance(TURN))
        spent[name] += time.perf_counter() - began
    theirs = {name: torch.tensor(np.hstack([each[name] for each in drawn])) for name in TRACES}
    theirs["noise"] *= run.calibration["scale"]
    return {"ours": Lap(run.posterior().traces, spent["ours"]), "urn": Lap(theirs, spent["urn"])}


def report(concentration: float, laps: dict[str, Lap]) -> None:
    ratios = {name: laps["ours"].rate(name) / laps["urn"].rate(name) for name in TRACES}
    worst = min(ratios, key=ratios.__getitem__)
    print(
        f"M = {concentration:g}: {ratios[worst]:.2f} times the urn's effective samples a second, "
        f"for the worst quantity, {worst}"
    )
    for sampler, lap in laps.items():
        print(f"  {sampler}: {lap.traces['noise'].numel() / lap.seconds:.0f} chain-draws a second")
        for name in TRACES:
            mean, rate = lap.traces[name].mean(), lap.rate(name)
            print(
                f"    {name}: mean {mean:.4g}, {rate * lap.seconds:.0f} effective, "
                f"{rate:.2f} a second"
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
    parser.add_argument(
        "--seconds",
        type=float,
        default=180,
        help="for each sampler at each M; at M = 1 the urn needs minutes for 100 effective samples",
    )
    parser.add_argument(
        "--concentrations", type=float, nargs="+", default=[1, 10, 20], metavar="M",
        help="the values of M",
    )  # fmt: skip
    parser.add_argument("--no-memory", action="store_true", help="skip the peak memory of a fit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tfc.Notice)
    curves = tfc.read_curves(arguments.data / "bonn_eeg_128.csv")
    for concentration in map(float, arguments.concentrations):
        report(concentration, race(curves, concentration, WARMUP, arguments.seconds))
    if arguments.no_memory:
        return
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
        peak = fresh_process.submit(gigabytes_of_a_long_fit).result()
    print(f"500 x 1,024, {CHAINS} chains: peak memory of a fit and its figures {peak:.2f} GB")


if __name__ == "__main__":
    main()

"""Effective samples a second of the local-feature mixture and of the paper's urn, on every core.

Both get the EEG curves, the same model and priors, the same warmed-up state and the same time.
"""

import time
from argparse import Namespace
from typing import NamedTuple

import numpy as np
import torch

import torchfclust as tfc
from scripts.benchmark.peers.local_urn import TRACES, LocalUrn, Problem
from scripts.benchmark.processes import in_a_new_process, peak_gigabytes
from scripts.benchmark.real.sets import say_skipped
from torchfclust.posterior.diagnostics.convergence import effective_sample_size
from torchfclust.runner import intake
from torchfclust.runner.chains import Chains
from torchfclust.runner.settings import RunSettings

CHAINS, WARMUP = 8, 500
CONCENTRATIONS = (1.0, 10.0, 20.0)
TURN = 48  # draws
# For each sampler at each M. At M = 1 the urn needs minutes for 100 effective samples.
SECONDS = 180


class Lap(NamedTuple):
    """A sampler's traces (chain, draw), and the time that they took."""

    traces: dict[str, torch.Tensor]
    seconds: float

    def rate(self, name: str) -> float:
        """Effective samples a second."""
        return effective_sample_size(self.traces[name]) / self.seconds


def urn_like(chains: Chains) -> LocalUrn:
    """The urn on the same problem, from the state that `chains` are in."""
    priors, model, state = chains.calibration, chains.model, chains.state
    basis = model.basis(chains.curves)
    details = basis.analyze((chains.curves.values - priors["center"]) / priors["scale"])[:, 1:]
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
    chains = intake.prepare(curves, tfc.LocalFeatureMixture(concentration=concentration), settings)
    chains.attach(torch.device("cpu"))
    chains.advance(warmup)
    urn = urn_like(chains)
    urn.advance(0)
    spent, drawn = {"ours": 0.0, "urn": 0.0}, []
    # Taking turns spreads any drift in the machine's speed over both.
    while min(spent.values()) < seconds:
        name, began = min(spent, key=spent.__getitem__), time.perf_counter()
        if name == "ours":
            chains.advance(TURN)
        else:
            drawn.append(urn.advance(TURN))
        spent[name] += time.perf_counter() - began
    theirs = {name: torch.tensor(np.hstack([each[name] for each in drawn])) for name in TRACES}
    theirs["noise"] *= chains.calibration["scale"]
    return {"ours": Lap(chains.posterior().traces, spent["ours"]), "urn": Lap(theirs, spent["urn"])}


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


def gigabytes_of_a_long_fit(n: int, m: int, warmup: int, draws: int) -> float:
    """Random walks, whose coarse coefficients take many values, with gaps: the costly case."""
    generator = torch.Generator().manual_seed(0)
    walks = torch.randn(n, m, generator=generator).cumsum(1)
    walks[torch.rand(walks.shape, generator=generator) < 0.05] = torch.nan
    posterior = tfc.fit(
        walks, tfc.LocalFeatureMixture(), warmup=warmup, draws=draws, device="cpu", progress=False
    )
    tfc.report.figures(posterior)
    return peak_gigabytes()


def run(options: Namespace) -> None:
    if "bonn_eeg_128" not in options.there:
        say_skipped("local", options.data)
        return
    curves = tfc.read_curves(options.there["bonn_eeg_128"])
    warmup, seconds, (n, m, *sweeps) = WARMUP, SECONDS, (500, 1024, 60, 100)
    if options.quick:
        curves = tfc.Curves(curves.values[:20, :16])
        warmup, seconds, (n, m, *sweeps) = 2, 0.05, (20, 16, 2, 10)
    for concentration in CONCENTRATIONS:
        report(concentration, race(curves, concentration, warmup, options.seconds or seconds))
    peak = in_a_new_process(gigabytes_of_a_long_fit, n, m, *sweeps)
    print(f"{n} x {m:,}, {CHAINS} chains: peak memory of a fit and its figures {peak:.2f} GB")

"""Time the batched sampler beside the paper's Pólya urn, in one run, on every core.

Both samplers get the same data, model and priors. Compiling and set-up are left out.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import torch

import torchfclust as tfc
from scripts.polya_urn import PolyaUrn
from torchfclust.models.pilot import Units
from torchfclust.posterior.partitions import adjusted_rand
from torchfclust.runner.chains import Chains
from torchfclust.runner.settings import RunSettings

ROUNDS = 5
WARMUP = 100
PLANTED_ARI = 0.9999


class Case(NamedTuple):
    simulate: Callable[[], tuple[tfc.Curves, torch.Tensor]]
    chains: int
    sweeps_timed: int
    sweeps_between_looks: int
    seconds_to_search: float


def many_waves() -> tuple[tfc.Curves, torch.Tensor]:
    """100,000 curves of 256 points: 20 sums of five sine waves, in white noise."""
    generator = torch.Generator().manual_seed(0)
    waves = torch.sin(torch.arange(1, 6)[:, None] * torch.linspace(0, 2 * torch.pi, 256))
    means = torch.randn(20, 5, generator=generator) @ waves
    classes = torch.arange(100_000) % 20
    values = torch.randn(100_000, 256, generator=generator).mul_(0.5).add_(means[classes])
    return tfc.Curves(values), classes


CASES = {
    "200 x 128": Case(tfc.doppler_curves, 64, 200, 5, 20),
    "100,000 x 256": Case(many_waves, 8, 10, 5, 60),
}


def batched(curves: tfc.Curves, chains: int, init: object, warmup: int = 10**9) -> Chains:
    settings = RunSettings(chains=chains, warmup=warmup, draws=None, init=init)
    run = Chains.prepare(curves, tfc.WaveletMixture(), settings)
    run.attach(torch.device("cpu"))
    return run


def urn_like(run: Chains) -> PolyaUrn:
    """The urn on the same problem, from the partitions that `run` is at."""
    priors, values = run.calibration, run.curves.values
    standardized = Units(priors["center"], priors["scale"]).standardize(values)
    basis, concentration = tfc.WaveletBasis(values.shape[1]), run.model.concentration
    return PolyaUrn(
        basis.analyze(standardized).numpy(),
        basis.levels.numpy(),
        run.state["labels"].numpy(),
        noise_prior=(float(priors["noise_shape"]), float(priors["noise_rate"])),
        slab_prior=(float(priors["slab_shape"][0]), priors["slab_rate"].numpy()),
        concentration_prior=(concentration.shape, concentration.rate),
    )


def seconds_for(sampler: Chains | PolyaUrn, sweeps: int) -> float:
    began = time.perf_counter()
    sampler.advance(sweeps)
    return time.perf_counter() - began


def compare_speed(case: Case, curves: tfc.Curves, classes: torch.Tensor) -> None:
    """From the planted partition, so that all the samplers carry the same clusters."""
    warming, kept = (batched(curves, case.chains, classes, warmup) for warmup in (10**9, WARMUP))
    urn = urn_like(warming)
    kept.advance(WARMUP)
    spacing = "every tenth sweep" if kept.settled else "every sweep"
    samplers = {
        "urn": urn,
        "warm-up (split-merge every sweep)": warming,
        f"kept draws (split-merge {spacing})": kept,
    }
    # Taking turns spreads any drift in the machine's speed over all three.
    rounds = [[seconds_for(s, case.sweeps_timed) for s in samplers.values()] for _ in range(ROUNDS)]
    seconds = [statistics.median(column) for column in zip(*rounds, strict=True)]
    for name, own in zip(samplers, seconds, strict=True):
        rate = case.chains * case.sweeps_timed / own
        print(f"  {name}: {rate:,.0f} chain-sweeps a second, {seconds[0] / own:.2f} of the urn's")


def compare_search(case: Case, curves: tfc.Curves, classes: torch.Tensor, init: str) -> None:
    """Until 15 chains in 16 have been at the planted partition, or the time is up."""
    run = batched(curves, case.chains, init)
    urn = urn_like(run)
    searchers = {
        "batched": (run, lambda: run.state["labels"]),
        "urn": (urn, lambda: torch.from_numpy(urn.labels)),
    }
    for name, (sampler, labels) in searchers.items():
        arrived, seconds, sweeps = torch.zeros(case.chains, dtype=torch.bool), 0.0, 0
        while arrived.double().mean() < 15 / 16 and seconds < case.seconds_to_search:
            stride = max(case.sweeps_between_looks, sweeps // 20)
            seconds, sweeps = seconds + seconds_for(sampler, stride), sweeps + stride
            arrived |= adjusted_rand(classes, labels()) >= PLANTED_ARI
        print(
            f"  from {init!r}, {name}: {int(arrived.sum())} of {case.chains} chains at the planted "
            f"partition in {seconds:.2f} s and {sweeps:,} sweeps"
        )


def gigabytes_of_a_fit(name: str) -> float:
    warnings.simplefilter("ignore", tfc.Notice)
    case = CASES[name]
    posterior = tfc.fit(
        case.simulate()[0], tfc.WaveletMixture(), chains=case.chains, warmup=100, draws=200,
        device="cpu", progress=False,
    )  # fmt: skip
    posterior.membership()
    return peak_gigabytes()


def peak_gigabytes() -> float:
    """Of this process so far, libraries and data included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", tfc.Notice)
    # First, while this process is small: a child's peak counts its parent's size at the start.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
        peaks = dict(zip(CASES, fresh_process.map(gigabytes_of_a_fit, CASES), strict=True))
    for name, case in CASES.items():
        print(f"{name}, {case.chains} chains, {torch.get_num_threads()} threads")
        print(f"  peak memory of a fit: {peaks[name]:.2f} GB")
        curves, classes = case.simulate()
        compare_speed(case, curves, classes)
        for init in ("one", "random"):
            compare_search(case, curves, classes, init)


if __name__ == "__main__":
    main()

"""The memory that runs are estimated to need, beside what they take. It needs Linux.

python -m scripts.memory_benchmark [PATTERN]
"""

import argparse
import multiprocessing
import re
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from numba.core import event

import torchfclust as tfc
from torchfclust import memory
from torchfclust.interface import Model
from torchfclust.report.tables import summarize

_CLASSES = 5


class Case(NamedTuple):
    model: Model
    n: int
    m: int
    chains: int
    missing: float = 0.0
    draws: int = 3


CASES = {
    "wavelet, many curves": Case(tfc.WaveletMixture(), 60_000, 256, 8),
    "wavelet, many chains": Case(tfc.WaveletMixture(), 300, 256, 1000),
    "wavelet, both": Case(tfc.WaveletMixture(), 20_000, 16, 150),
    "wavelet, gaps": Case(tfc.WaveletMixture(), 5000, 128, 32, 0.1),
    "wavelet, long curves": Case(tfc.WaveletMixture(), 200, 2**15, 2),
    "wavelet, many draws": Case(tfc.WaveletMixture(), 10_000, 8, 8, draws=400),
    "coefficient noise": Case(tfc.WaveletMixture(noise="coefficient"), 300, 256, 500),
    "offsets": Case(tfc.WaveletMixture(offsets=True), 5000, 128, 32),
    "spatial offset": Case(tfc.WaveletMixture(spatial=True), 700, 16, 12),
    "subspace, many curves": Case(tfc.SubspaceMixture(), 30_000, 32, 100),
    "subspace, many chains": Case(tfc.SubspaceMixture(), 300, 32, 3000),
    "subspace, gaps": Case(tfc.SubspaceMixture(), 5000, 32, 32, 0.1),
    "spline, common grid": Case(tfc.SplineMixture(), 6000, 64, 8),
    "spline, gaps": Case(tfc.SplineMixture(), 2000, 64, 8, 0.1),
    "spline, many chains": Case(tfc.SplineMixture(), 40, 64, 500),
    "local, many curves": Case(tfc.LocalFeatureMixture(), 2500, 32, 2, draws=10),
    "local, many chains": Case(tfc.LocalFeatureMixture(), 100, 256, 100),
    "local, gaps": Case(tfc.LocalFeatureMixture(), 200, 256, 40, 0.1),
    "nested, many points": Case(tfc.NestedMixture(), 1000, 128, 4),
    "nested, many chains": Case(tfc.NestedMixture(), 60, 64, 150),
    "graph": Case(tfc.GraphPartition(form="covariance"), 400, 100, 8),
    "regions": Case(tfc.SpatialPartition(), 900, 32, 6),
}


def simulate(case: Case) -> tfc.Curves:
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(_CLASSES, case.m)).cumsum(1)
    values = shapes[np.arange(case.n) % _CLASSES] + rng.normal(size=(case.n, case.m))
    values[rng.random(values.shape) < case.missing] = np.nan
    return tfc.Curves(values, coords=rng.random((case.n, 2)))


def resident(counter: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{counter}:\s+(\d+)", status)[0])


def measure(case: Case) -> tuple[int, int, bool]:
    """The largest estimate, how far a short fit and its summary raise the resident memory, and
    whether Numba compiled."""
    warnings.simplefilter("ignore", tfc.Notice)
    curves, lengths = simulate(case), {"chains": case.chains, "warmup": 1, "draws": case.draws}
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts afresh
    before = resident("VmRSS")
    with (
        mock.patch.object(memory, "fits", wraps=memory.fits) as checks,
        event.install_recorder("numba:compile") as compiles,
    ):
        summarize(tfc.fit(curves, case.model, **lengths, device="cpu", progress=False))
    estimate = max(call.args[0] for call in checks.call_args_list)
    return estimate, resident("VmHWM") - before, bool(compiles.buffer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a pattern for the cases' names")
    only = parser.parse_args().only
    cases = {name: case for name, case in CASES.items() if re.search(only, name)}
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["torchfclust.report.results", "torchfclust.runner.lightning.training"]
    )
    with context.Pool(1, maxtasksperchild=1) as fresh_processes:
        for name, case in cases.items():
            estimate, peak, has_compiled = fresh_processes.apply(measure, [case])
            if has_compiled:  # which takes memory of its own, and only once
                estimate, peak, _ = fresh_processes.apply(measure, [case])
            print(
                f"{name}: {case.n:,} × {case.m}, {case.chains:,} chains: estimated "
                f"{estimate / 1e6:,.0f} MB, took {peak / 1e6:,.0f} MB ({estimate / peak:.2f})",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""The memory that runs are estimated to need, beside what they take. It needs Linux."""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from numba.core import event

import torchfclust as tfc
from scripts.benchmark.processes import in_a_new_process, preload_a_whole_fit, resident_bytes
from scripts.benchmark.size.selection import matching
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


def measure(case: Case) -> tuple[int, int, bool]:
    """The largest estimate, how far a short fit and its summary raise the resident memory, and
    whether Numba compiled."""
    curves, lengths = simulate(case), {"chains": case.chains, "warmup": 1, "draws": case.draws}
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts afresh
    before = resident_bytes("VmRSS")
    with (
        mock.patch.object(memory, "fits", wraps=memory.fits) as checks,
        event.install_recorder("numba:compile") as compiles,
    ):
        summarize(tfc.fit(curves, case.model, **lengths, device="cpu", progress=False))
    estimate = max(call.args[0] for call in checks.call_args_list)
    return estimate, resident_bytes("VmHWM") - before, bool(compiles.buffer)


def run(options: Namespace) -> None:
    preload_a_whole_fit()
    for name in matching(options, CASES):
        case = CASES[name]._replace(n=40, m=16, chains=2) if options.quick else CASES[name]
        estimate, peak, has_compiled = in_a_new_process(measure, case, method="forkserver")
        if has_compiled:  # which takes memory of its own, and only once
            estimate, peak, _ = in_a_new_process(measure, case, method="forkserver")
        print(
            f"{name}: {case.n:,} × {case.m}, {case.chains:,} chains: estimated "
            f"{estimate / 1e6:,.0f} MB, took {peak / 1e6:,.0f} MB ({estimate / peak:.2f})",
            flush=True,
        )

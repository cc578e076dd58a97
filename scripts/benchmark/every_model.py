"""The speed of each model's sweep, on one modest simulated data set."""

import copy
import importlib.util
from collections.abc import Callable

import numpy as np
from torch import Tensor

import torchfclust as tfc
from scripts import graph_modules
from scripts.benchmark.entrant import Entrant, seconds_of
from scripts.benchmark.measure import Turn, speeds
from scripts.benchmark.ours import Ours
from scripts.benchmark.page import figure, table
from tests.support import maps, nested_data, simulations
from torchfclust.data import Data
from torchfclust.models import MODELS

Planted = tuple[Data, np.ndarray | Tensor]


def _doppler(side: int) -> Planted:
    return tfc.doppler_curves(2 * side**2, 128 if side > 4 else 16)


def _modules(side: int) -> Planted:
    values, classes = graph_modules.planted(graph_modules.one_factor(0.5, 0.9), [side] * 4)
    return tfc.Curves(values), classes


def _regions(side: int) -> Planted:
    classes = maps.corner(side)
    return maps.responding(classes, maps.lattice(side, side))[0], classes


# Each takes a size: 10, or 4 for a quick run.
SIMULATIONS: dict[str, Callable[[int], Planted]] = {
    "wavelet": _doppler,
    "subspace": _doppler,
    "spline": lambda side: simulations.sparse_profiles(2 * side**2),
    "local": lambda side: tfc.doppler_curves(side**2, 64 if side > 4 else 16),
    "nested": lambda side: nested_data.planted_profiles(4 * side),
    "graph": _modules,
    "spatial": _regions,
}


class _LocalUrn(Entrant):
    """The sequential urn of `LocalFeatureMixture`, from the state that our chains are in."""

    def __init__(self, ours: Ours) -> None:
        from scripts.local_benchmark import urn_like  # it needs Numba

        run = copy.copy(ours.run)
        run.state = {name: value.cpu() for name, value in run.state.items()}
        self.chains, self._urn = ours.chains, urn_like(run)
        self._urn.advance(0)

    def seconds_for(self, sweeps: int) -> float:
        return seconds_of(lambda: self._urn.advance(sweeps))


def section(device: str, is_quick: bool) -> list[str]:
    side, chains, warmup, seconds, rounds = (4, 2, 0, 0.01, 1) if is_quick else (10, 8, 100, 1, 3)
    rows, baseline = (
        [],
        "Skipped the local-feature urn: the Python package `numba` is not installed.",
    )
    for name, model in MODELS.items():
        curves, classes = SIMULATIONS[name](side)
        both = [Ours(curves, classes, chains, w, device, model=model()) for w in (None, warmup)]
        turns = [Turn(entrant, seconds, 1 if is_quick else 10) for entrant in both]
        if model is tfc.LocalFeatureMixture and importlib.util.find_spec("numba"):
            turns.append(Turn(_LocalUrn(both[1]), seconds))
        warming, kept, *urn = (speed.rate for speed in speeds(turns, rounds))
        rows.append([f"`{model.__name__}`", curves.describe(), warming, kept, both[1].remark])
        if urn:
            baseline = (
                f"From the same state, the Numba urn of `{model.__name__}` makes {figure(urn[0])} "
                f"chain-sweeps a second. Our kept draws make {figure(kept / urn[0])} times as many."
            )
    header = ["Chain-sweeps a second", "Data", "Warm-up", "Kept draws", "In the kept draws"]
    return [f"### Every model, {chains} chains", table(header, rows), baseline]

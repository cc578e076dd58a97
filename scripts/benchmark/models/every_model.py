"""The speed of each model's scan, on one modest simulated data set."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark.page import Section, table
from scripts.benchmark.planted.measure import Turn, speeds
from scripts.benchmark.planted.ours import Ours
from scripts.benchmark.simulated import graph_modules
from tests.models.nested import data
from tests.models.spatial import maps
from tests.support import simulations
from torchfclust.api.builtin import MODELS
from torchfclust.data import Data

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
    "nested": lambda side: data.planted_profiles(4 * side),
    "graph": _modules,
    "spatial": _regions,
}


def section(device: str, is_quick: bool) -> Section:
    side, chains, warmup, seconds, rounds = (4, 2, 0, 0.01, 1) if is_quick else (10, 8, 100, 1, 3)
    rows = []
    for name, model in MODELS.items():
        curves, classes = SIMULATIONS[name](side)
        settings = {"chains": chains, "warmup": warmup, "init": classes}
        entrants = [Ours(curves, model(), device, **settings).warmed()]
        if entrants[0].run.engine == "fused":
            entrants.append(Ours(curves, model(), device, engine="tensor", **settings).warmed())
        turns = [Turn(entrant, seconds, 1 if is_quick else 10) for entrant in entrants]
        rows += [
            [f"`{model.__name__}`", curves.describe(), speed.rate, entrant.remark]
            for entrant, speed in zip(entrants, speeds(turns, rounds), strict=True)
        ]
    header = ["Model", "Data", "Chain-scans a second", ""]
    return Section([f"### Every model, {chains} chains", table(header, rows)])

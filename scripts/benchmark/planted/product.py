"""The floor: the matrix product of the allocation step, and nothing else."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchfclust as tfc
from scripts.benchmark.planted.entrant import Entrant, Memory, Task, seconds_of
from scripts.benchmark.planted.ours import Ours
from torchfclust.runner.precision import full_precision

_TILE_ROWS = (250, 1000, 4000, 16_000)
_TRIALS = 3


class Product(Entrant):
    """The fastest of several ways to multiply matrices of the shapes that the tensor engine has."""

    def __init__(self, task: Task) -> None:
        self._device, n = torch.device(task.device), task.case.n
        curves, classes = task.case.data()
        settings = {"chains": task.case.chains, "init": classes, "engine": "tensor"}
        state = Ours(curves, tfc.WaveletMixture(), task.device, **settings).run.state
        self.chains, slots, width = state["statistics"].shape
        atoms = torch.randn(self.chains * slots, width, device=self._device)
        features = torch.randn(n, width, device=self._device)
        ways = {}
        for rows in [n, *(rows for rows in _TILE_ROWS if rows < n)]:
            tiles, tiling = features.split(rows), f", in tiles of {rows:,}" * (rows < n)
            for library, product in _products(self._device).items():
                ways[f"{library}{tiling}"] = [partial(product, atoms, tile) for tile in tiles]
                ways[f"{library}, transposed{tiling}"] = [
                    partial(product, tile, atoms) for tile in tiles
                ]
        trials = [{way: self._time(ways[way], 1) for way in ways} for _ in range(_TRIALS)]
        fastest = min(ways, key=lambda way: min(trial[way] for trial in trials))
        self._calls = ways[fastest]
        self.remark = f"{self.chains} × {slots} slots × {width} features; {fastest}"

    def seconds_for(self, sweeps: int) -> float:
        return self._time(self._calls, sweeps)

    def memory(self) -> Memory:
        return Memory(None)

    def _time(self, calls: list[Callable[[], Tensor]], sweeps: int) -> float:
        def multiply() -> None:
            for call in calls * sweeps:
                call()

        with full_precision():
            return seconds_of(multiply, self._device)


def _products(device: torch.device) -> dict[str, Callable[[Tensor, Tensor], Tensor]]:
    """Each takes (i, feature) and (j, feature) to (i, j)."""
    products = {"`@`": lambda a, b: a @ b.T}
    if device.type == "cpu" and hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        linear = torch.ops.mkldnn._linear_pointwise
        products["oneDNN"] = lambda a, b: linear(a, b, None, "none", [], "")
    return products

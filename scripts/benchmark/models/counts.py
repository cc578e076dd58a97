"""Count what one sweep does, on the meta device, which takes the path of a GPU and does no work."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

import torchfclust as tfc
from scripts.benchmark.models.every_model import SIMULATIONS
from scripts.benchmark.page import table
from scripts.benchmark.planted.cases import many_waves
from torchfclust import random
from torchfclust.api.builtin import MODELS
from torchfclust.data import Data
from torchfclust.interface import Model
from torchfclust.kernels.allocation.shard import PartialShard

CHAINS = 8
# These only set memory aside.
_IDLE = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view")


class Counter(TorchDispatchMode):
    """A launch is an operation that computes something. Its bytes are its tensors' sizes."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.launches = self.bytes = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None):
        result = function(*args, **kwargs or {})
        self.operations += 1
        if not (function.is_view or function.overloadpacket.__name__ in _IDLE):
            leaves = pytree.tree_leaves((args, kwargs, result))
            self.launches += 1
            self.bytes += sum(_stored(leaf) for leaf in leaves if isinstance(leaf, Tensor))
        return result


class Exchange(NamedTuple):
    sums: int
    bytes: int


def _stored(tensor: Tensor) -> int:
    """An expanded tensor is read once."""
    return min(tensor.nbytes, tensor.untyped_storage().nbytes())


def sweep_of(
    model: Model, curves: Data, classes: Any, shard: PartialShard | None = None
) -> Callable[[bool], object]:
    """A kept draw with its trace, with or without split-merge, from the planted partition."""
    model, generator = model.resolve(curves), random.seeded(0)
    sampler = model.bind(curves, model.calibrate(curves), torch.device("meta"), torch.float32)
    if shard:
        sampler.hold_only(shard)
    state = sampler.init(torch.as_tensor(classes).expand(CHAINS, -1), generator)
    sampler.trace(sampler.step(state, generator)[0])  # builds what is built on first use
    return lambda is_thorough: sampler.trace(
        sampler.step(state, generator, split_merge=is_thorough, recount=is_thorough)[0]
    )


def work(model: Model, curves: Data, classes: Any) -> list[str]:
    sweep, counters = sweep_of(model, curves, classes), [Counter(), Counter()]
    for is_thorough, counter in zip((False, True), counters, strict=True):
        with counter:
            sweep(is_thorough)
    return [
        " / ".join(f"{each.operations:,}" for each in counters),
        " / ".join(f"{each.launches:,}" for each in counters),
        " / ".join(f"{each.bytes / 1e6:,.0f}" for each in counters),
    ]


def exchanges(model: Model, curves: Data, classes: Any) -> list[Exchange]:
    """What one of two ranks puts into sums over the ranks, without split-merge and with it."""
    sizes: list[int] = []
    shard = PartialShard(
        [0, len(curves) // 2, len(curves)], 0, lambda own: sizes.append(own.nbytes)
    )
    sweep, found = sweep_of(model, curves, classes, shard), []
    for is_thorough in (False, True):
        sizes.clear()
        sweep(is_thorough)
        found.append(Exchange(len(sizes), sum(sizes)))
    return found


def tables(is_quick: bool = False) -> list[str]:
    cases = [(model(), *SIMULATIONS[name](4 if is_quick else 10)) for name, model in MODELS.items()]
    large = (tfc.WaveletMixture(), *many_waves(100 if is_quick else 100_000, 256))
    done, sent = [], []
    for model, curves, classes in [*cases, large]:
        names = [f"`{type(model).__name__}`", curves.describe()]
        done.append(names + work(model, curves, classes))
        if isinstance(model, tfc.WaveletMixture | tfc.SubspaceMixture):
            both = zip(*exchanges(model, curves, classes), strict=True)
            sent.append(names + [" / ".join(f"{each:,}" for each in pair) for pair in both])
    return [
        table(["Model", "Data", "Operations", "Launches", "Megabytes"], done),
        table(["Model", "Data", "Sums", "Bytes from each rank"], sent),
    ]


def run(options: Namespace) -> None:
    print(*tables(options.quick), sep="\n\n")

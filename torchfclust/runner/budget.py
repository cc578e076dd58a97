"""The memory that a run will need, and its refusal before anything large is built."""

import math
import os
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch

from torchfclust import memory
from torchfclust.data import Data, as_data
from torchfclust.interface import Model
from torchfclust.runner import history, planning
from torchfclust.runner.settings import FIRST_CONVERGENCE_CHECK, RunSettings

_SMALLER_DATA = "fit fewer curves or points"
_MORE_MEMORY = "free some memory, or resume on a larger machine or another device"
# For each value, its float64 and the masks that check it; and for each curve, its id.
_VALUE_BYTES, _ID_BYTES = 11, 64
# What the summaries take for each curve, and for each kept label.
_SUMMARY_BYTES, _LABEL_BYTES = 256, 14
# Tiles and kept states grow with a run up to about this size, and no further.
_MOST_WORKING_BYTES = 2**27
# What Numba takes once it has loaded a kernel.
_NUMBA_BYTES = 15 * 10**7


@contextmanager
def explained() -> Iterator[None]:
    """For the memory that runs out in spite of the estimate."""
    advice = f"use fewer chains, {_SMALLER_DATA}, or free some memory and resume a saved run"
    with memory.explained(advice):
        yield


def checked_data(source: Any) -> Data:
    """`as_data`, unless there is not enough free memory for the copy that it makes of a table."""
    shape: tuple[int, ...] = getattr(source, "shape", ())
    if len(shape) == 2:
        n, m = shape
        subject = f"a copy of {n:,} curves of {m:,} points"
        memory.require_memory(n * (_VALUE_BYTES * m + _ID_BYTES), subject, _SMALLER_DATA)
    return as_data(source)


def require_memory(
    curves: Data, model: Model, settings: RunSettings, *, is_begun: bool = False
) -> None:
    """For a resolved model. A run that is begun cannot be told to use fewer chains."""
    needs_of = partial(_needs, curves, model, settings)
    for device, needed in needs_of(settings.chains).items():
        if not memory.fits(needed, device):
            subject = (
                f"{type(model).__name__} with {_count(settings.chains)} on {curves.describe()}"
            )
            advice = _MORE_MEMORY if is_begun else _fewer_chains(needs_of, settings.chains, device)
            memory.require_memory(needed, subject, advice, device)


def _fewer_chains(needs_of: Callable[[int], dict[str, int]], chains: int, device: str) -> str:
    free = memory.available(device).free
    if most := bisect_right(range(1, chains), free, key=lambda count: needs_of(count)[device]):
        return f"use at most {_count(most)}, or {_SMALLER_DATA}"
    return f"one chain alone needs {memory.in_words(needs_of(1)[device])}, so {_SMALLER_DATA}"


def _needs(curves: Data, model: Model, settings: RunSettings, chains: int) -> dict[str, int]:
    """By device, the most bytes beyond the data that a run of so many chains holds at once.

    Ranks have a GPU each, and share the memory of their machine.
    """
    n, draws = len(curves), settings.draws or 0
    if settings.until_converged:
        draws = min(draws, FIRST_CONVERGENCE_CHECK)
    ranks = settings.rank_count
    if settings.shard == "curves":
        sampler = model.memory_needed(curves, chains) // ranks
    else:
        sampler = model.memory_needed(curves, math.ceil(chains / ranks))
    sampler += min(sampler, _MOST_WORKING_BYTES)
    if planning.may_fuse(curves, model, settings):
        # The fused engine's copy of the data, and each thread's scratch space, take about two
        # bytes for each operation of a scan.
        copies = 1 + min(torch.get_num_threads(), chains)
        sampler += _NUMBA_BYTES + int(2 * copies * (model.scan_cost(curves, {}) or 0))
    # The summaries are made after the sampler is freed, so only the larger of the two counts.
    summaries = _SUMMARY_BYTES * n + _LABEL_BYTES * history.labels_kept(chains, n, draws)
    if settings.device.startswith("cuda"):
        return {settings.device: sampler, "cpu": summaries}
    if settings.device == "auto" and torch.cuda.is_available():  # a Trainer has yet to choose
        return {"cpu": summaries}
    on_this_machine = min(ranks, int(os.environ.get("LOCAL_WORLD_SIZE", ranks)))
    return {"cpu": max(on_this_machine * sampler, summaries)}


def _count(chains: int) -> str:
    return f"{chains:,} chain{'s' * (chains > 1)}"

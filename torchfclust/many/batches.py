"""Which data sets run together, and how a batch of them is sampled."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple, cast

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.interface import State
from torchfclust.runner import planning
from torchfclust.runner.chains import Chains
from torchfclust.runner.engines import ADAPT_EVERY, fused_twin
from torchfclust.runner.precision import full_precision
from torchfclust.runner.settings import DTYPES
from torchfclust.runner.warmup.starts import start_labels

# Values in a batch's curves, over all its chains: what stays near a CPU's cache, or fills a GPU.
_BATCH_VALUES = {"cpu": 2**19, "cuda": 2**25}
# Data sets share a batch if their sizes are within this ratio.
_MOST_PADDING = 1.3
_KEPT_DRAWS = 128
# Ctrl-C waits for the fused engine's call to end.
_MOST_SCANS_AT_ONCE = 100
# After warm-up, split-merge finds little that is new in a small data set, so it runs seldom.
_SPLIT_MERGE_EVERY = 4


class Draws(NamedTuple):
    """Of one data set: labels (chain, draw, n) and traces (chain, draw), among them "fit"."""

    labels: Tensor
    traces: dict[str, Tensor]


def plan(runs: Mapping[str, Chains], device: torch.device) -> Iterator[list[str]]:
    """The names in each batch. A data set that cannot share one is alone."""
    groups: dict[Any, list[str]] = defaultdict(list)
    for name, run in runs.items():
        if (key := run.model.batch_key(run.curves)) is not None:
            sizes = (int(math.log(size, _MOST_PADDING)) for size in run.curves.values.shape)
            groups[key, run.settings.dtype, *sizes].append(name)
        else:
            yield [name]
    for names in groups.values():
        names.sort(key=lambda name: runs[name].curves.values.shape[::-1])
        values = sum(
            runs[name].curves.values.numel() * runs[name].settings.chains for name in names
        )
        size = math.ceil(len(names) / math.ceil(values / _BATCH_VALUES[device.type]))
        yield from (names[start : start + size] for start in range(0, len(names), size))


def sample(runs: list[Chains], seed: int, device: torch.device) -> list[Draws]:
    first = runs[0]
    if first.model.batch_key(first.curves) is None:
        return [_sample_alone(first, device)]
    settings = replace(first.settings, device=device)
    if device.type == "cpu" and planning.engine(first.problem, settings) == "fused":
        generator = random.seeded(seed)
        fused = list(takewhile(bool, (_sample_fused(run, generator) for run in runs)))
        if len(fused) == len(runs):
            return cast(list[Draws], fused)
    return _sample_padded(runs, seed, device)


def _sample_fused(run: Chains, generator: Generator) -> Draws | None:
    """One data set, unpadded. One call makes all the scans from a kept draw to the next."""
    settings = run.settings
    sampler = run.problem.bind(torch.device("cpu"), DTYPES[settings.dtype])
    if not (fused := fused_twin(run.model, sampler)):
        return None
    assert settings.draws is not None
    start = start_labels(settings.init, run.curves, settings.chains, generator)
    state = fused.start(sampler.init(start, generator), generator)
    spacing, kept = math.ceil(settings.draws / _KEPT_DRAWS), []
    for done in range(0, settings.warmup, _MOST_SCANS_AT_ONCE):
        state = fused.sweep(state, generator, min(settings.warmup - done, _MOST_SCANS_AT_ONCE))[0]
    for _ in range(0, settings.draws, spacing):
        state, trace, _ = fused.sweep(state, generator, spacing)
        kept.append((state["labels"].short(), trace["log_posterior"], trace["noise"]))
    labels, fit, noise = (torch.stack(each, 1) for each in zip(*kept, strict=True))
    return Draws(labels, {"fit": fit, "noise": noise})


def _sample_padded(runs: list[Chains], seed: int, device: torch.device) -> list[Draws]:
    first, settings = runs[0], runs[0].settings
    generator, on_cpu = random.seeded(seed, device), random.seeded(seed + 2**31)
    problems, n = [run.problem for run in runs], max(len(run.curves) for run in runs)
    sampler: Any = first.model.bind_many(problems, settings.chains, device, DTYPES[settings.dtype])
    starts = [start_labels(settings.init, run.curves, settings.chains, on_cpu) for run in runs]
    assert settings.draws is not None
    kept: list[State] = []
    with full_precision():
        state = sampler.init(torch.cat([pad(s, (0, n - s.shape[1])) for s in starts]), generator)
        for draw in range(-settings.warmup, settings.draws):
            split_merge = draw < 0 or draw % _SPLIT_MERGE_EVERY == 0
            state, _ = sampler.step(state, generator, split_merge=split_merge)
            if draw % ADAPT_EVERY == 0:
                state = sampler.adapt(state, generator, warming_up=draw < 0)
            if draw >= 0 and draw % math.ceil(settings.draws / _KEPT_DRAWS) == 0:
                kept.append(sampler.trace(state) | {"labels": state["labels"].short()})
    stacked = {
        name: torch.stack([each[name] for each in kept], 1).cpu().split(settings.chains)
        for name in ("labels", "fit", "noise")
    }
    return [
        Draws(labels[..., : len(run.curves)], {"fit": fit, "noise": noise})
        for run, labels, fit, noise in zip(runs, *stacked.values(), strict=True)
    ]


def _sample_alone(run: Chains, device: torch.device) -> Draws:
    """On a copy, so that the draws are freed afterwards."""
    own = Chains(run.curves, run.model, run.settings, run.calibration, run.reason)
    own.attach(device)
    while not own.finished:
        own.advance(100)
    draws = own.posterior().draws
    return Draws(draws.pop("labels"), draws | {"fit": draws["log_posterior"]})

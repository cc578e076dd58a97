"""Warm up on growing subsamples, where a sweep costs a fraction of one on all the curves.

Most of warm-up goes into splitting clusters that are too coarse and merging those that are too
many, and a few thousand curves show that as well as a million. Each larger subsample inherits the
clusters of the one before, and adds those that were too rare to be seen there.

The result is only a start: the usual warm-up on all the curves follows. The chains share their
subsamples, but each keeps to its own labels and its own draws.
"""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data import Curves
from torchfclust.data.fields import spare
from torchfclust.interface import Calibration, Model, Problem
from torchfclust.kernels.allocation.slots import compact
from torchfclust.models.mixture.sampler import MixtureSampler

_FIRST_SIZE, _GROWTH = 2000, 4
# Each later subsample starts nearer its answer, and gets a third of the sweeps of the one before.
_FIRST_SWEEPS, _FEWEST_SWEEPS = 60, 5
# A curve with gaps may move by a Metropolis step, which keeps a wrong label half of the time.
_STEPS_WITH_GAPS = 6


def warmed_labels(
    problem: Problem,
    labels: Tensor,
    sampler: MixtureSampler,
    generator: Generator,
    scaled: Collection[str] = (),
    by_curve: Collection[str] = (),
) -> Tensor:
    """`Model.warm_start`, for a mixture whose labels are independent given the atoms.

    Args:
        labels: (chain, n) on the CPU, as is the result, which numbers each chain's clusters from 0.
        scaled: the calibration's entries that must shrink in proportion to a subsample.
        by_curve: those that have a row for each curve, where the calibration has them.
    """
    (curves, model, calibration), device, dtype = problem, sampler.device, sampler.dtype
    sizes = subsample_sizes(len(curves))
    if not (sizes and isinstance(curves, Curves)):
        return labels
    order = torch.randperm(len(curves), generator=generator)
    on_device = random.seeded(int(random.integers(2**62, (), order, generator)), device)
    fit = _Subsampler(curves, model, calibration, scaled, by_curve, device, dtype, on_device)
    subsamples = [*(order[:size] for size in sizes), torch.arange(len(curves))]
    labels = _renumbered(labels[:, subsamples[0]])
    for stage in range(len(sizes)):
        sampler = fit.bound_to(subsamples[stage])
        labels = fit.swept(sampler, labels, max(_FIRST_SWEEPS // 3**stage, _FEWEST_SWEEPS))
        labels = fit.extended(sampler, labels, subsamples[stage + 1])
    return labels


def subsample_sizes(n: int) -> list[int]:
    """Empty for small data: a subsample pays only if it is several times smaller than the whole."""
    sizes = (_FIRST_SIZE * _GROWTH**stage for stage in range(n.bit_length()))
    return [size for size in sizes if size * _GROWTH <= n]


@dataclass(frozen=True)
class _Subsampler:
    curves: Curves
    model: Model
    calibration: Calibration
    scaled: Collection[str]
    by_curve: Collection[str]
    device: torch.device
    dtype: torch.dtype
    generator: Generator

    def bound_to(self, rows: Tensor) -> MixtureSampler:
        curves, calibration = self.curves, self.calibration
        shrunk = {name: calibration[name] * len(rows) / len(curves) for name in self.scaled}
        shrunk |= {name: calibration[name][rows] for name in calibration.keys() & self.by_curve}
        some = Curves(spare(curves.values[rows]), grid=curves.grid, parts=curves.parts)
        sampler = self.model.bind(some, calibration | shrunk, self.device, self.dtype)
        assert isinstance(sampler, MixtureSampler)
        return sampler

    def swept(self, sampler: MixtureSampler, labels: Tensor, sweeps: int) -> Tensor:
        state = sampler.init(labels, self.generator)
        for _ in range(sweeps):
            state, _ = sampler.step(state, self.generator, recount=False)
            state = sampler.adapt(state, self.generator, warming_up=True)
        return _renumbered(state["labels"])

    def extended(self, sampler: MixtureSampler, labels: Tensor, rows: Tensor) -> Tensor:
        """Labels (chain, row) for other curves, drawn given the clusters that `labels` form."""
        atoms = sampler.draw_atoms(sampler.init(labels, self.generator), self.generator)
        drawn = []
        # A batch at a time, so that there is never a second copy of all the curves.
        for batch in rows.tensor_split(len(rows) // sampler.n):
            # The draw reads only the clusters' shares from these labels, and repeating keeps them.
            other, repeated = self.bound_to(batch), labels[:, torch.arange(len(batch)) % sampler.n]
            state = other.init(repeated, self.generator)
            for _ in range(_STEPS_WITH_GAPS if state["imputed"].numel() else 1):
                state, _ = other.step(
                    state | atoms, self.generator, split_merge=False, recount=False
                )
            drawn.append(state["labels"].cpu())
        return _renumbered(torch.cat(drawn, 1))


def _renumbered(labels: Tensor) -> Tensor:
    return compact(labels, int(labels.max()) + 1).cpu()

"""The partitions that chains start from."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, ward
from scipy.cluster.vq import kmeans2, vq
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.checks import one_of
from torchfclust.data import Data
from torchfclust.data.observations import Observations
from torchfclust.data.standardize import Units, count_distinct, fill_gaps, some_rows
from torchfclust.data.tiles import map_tiles, row_tiles
from torchfclust.errors import InputError

START_KINDS = ("kmeans", "one", "random")
Start = str | Tensor

_KMEANS_RUNS = 4
_KMEANS_SAMPLE = 2000
_MOST_START_CLUSTERS = 16
# A small ridge penalty, so that a line can be fitted even to a curve of one point.
_RIDGE = 1e-3


def check_start(init: Any, chains: int, n: int) -> Start:
    """A kind of start, or labels of any type, (n,) or (chain, n), as integers (1 or chain, n)."""
    if isinstance(init, str):
        return one_of("init", init, ("spread", *START_KINDS, "linear"))
    labels = np.asarray(init.cpu() if isinstance(init, Tensor) else init)
    if labels.shape not in ((n,), (1, n), (chains, n)):
        raise InputError(
            f"init must be a kind of start, or labels of shape ({n},) or ({chains}, {n}), "
            f"not of shape {labels.shape}"
        )
    if (labels != labels).any():
        raise InputError("init must give every curve a label, but some are NaN")
    rows = np.atleast_2d(labels.astype(str) if labels.dtype == object else labels)
    return torch.from_numpy(np.stack([np.unique(row, return_inverse=True)[1] for row in rows]))


def start_groups(start: Start, chains: int) -> Tensor:
    """Which chains (chain,) share a kind of start."""
    kinds = len(START_KINDS) if isinstance(start, str) and start == "spread" else 1
    return torch.arange(chains) % kinds


def start_labels(start: Start, curves: Data, chains: int, generator: Generator) -> Tensor:
    """Labels (chain, n) on the CPU. "spread" deals the kinds of start to the chains in turn."""
    if isinstance(start, Tensor):
        return start.expand(chains, -1).clone()
    labels = torch.zeros(chains, len(curves), dtype=torch.long)
    clusters = min(max(2, math.isqrt(len(curves))), _MOST_START_CLUSTERS)
    kinds = START_KINDS if start == "spread" else (start,)
    for offset, kind in enumerate(kinds):
        share = labels[offset :: len(kinds)]
        if kind == "random":
            share[:] = random.integers(clusters, share.shape, share, generator)
        elif kind == "kmeans":
            runs = _kmeans(curves.as_table(), clusters, min(len(share), _KMEANS_RUNS), generator)
            share[:] = runs[torch.arange(len(share)) % len(runs)]
        elif kind == "linear" and len(curves) > 1:
            share[:] = _by_linear_fits(curves, clusters)
    return labels


def _kmeans(values: Tensor, clusters: int, runs: int, generator: Generator) -> Tensor:
    """Labels (run, n), with centres fitted to a sample."""
    units = Units.of(values)
    sample = fill_gaps(units.standardize(some_rows(values, _KMEANS_SAMPLE)))
    clusters = min(clusters, count_distinct(sample.round(decimals=6)))
    seeds = random.integers(2**31, (runs,), sample, generator).tolist()
    with warnings.catch_warnings(action="ignore"):  # a centre left empty does no harm here
        centers = [kmeans2(sample.numpy(), clusters, minit="++", seed=seed)[0] for seed in seeds]
    joined = torch.from_numpy(np.concatenate(centers))
    lengths = joined.square().sum(1)

    def nearest(tile: Tensor) -> Tensor:
        distances = torch.addmm(lengths, fill_gaps(units.standardize(tile)), joined.T, alpha=-2)
        return distances.unflatten(1, (runs, clusters)).argmin(2)

    return map_tiles(nearest, row_tiles(values)).T


def _by_linear_fits(curves: Data, clusters: int) -> Tensor:
    """Labels (n,) from Ward's tree of each curve's own intercepts and slopes."""
    curve, z, p = Observations.of(curves)
    z = torch.cat([Units.of(column).standardize(column) for column in z.split(1, 1)], 1)
    lifted = torch.nn.functional.pad(z, (1, 0), value=1.0)
    sums = z.new_zeros(len(curves), 1 + p, lifted.shape[1])
    sums.index_add_(0, curve, lifted[:, : 1 + p, None] * lifted[:, None])
    gram = sums[..., : 1 + p] + _RIDGE * torch.eye(1 + p)
    lines = torch.linalg.solve(gram, sums[..., 1 + p :]).flatten(1)
    sample = some_rows(lines, _KMEANS_SAMPLE).numpy()
    groups = fcluster(ward(sample), clusters, "maxclust")
    centers = np.stack([sample[groups == group].mean(0) for group in np.unique(groups)])
    return torch.from_numpy(vq(lines.numpy(), centers)[0]).long()

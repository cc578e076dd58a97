"""One sweep of some chains: scans of each replica, and swaps between neighbouring powers."""

import math
from typing import NamedTuple

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Flags, Floats, Integers, compiled, expanded
from torchfclust.kernels.fused.mixture.clusters import (
    EMPTY,
    Clusters,
    count_occupied,
    renumber,
    tally,
)
from torchfclust.kernels.fused.mixture.families import Family
from torchfclust.kernels.fused.mixture.labels import collapsed_gibbs, draw_gappy_curves
from torchfclust.kernels.fused.mixture.neighborhoods import move_neighborhood
from torchfclust.kernels.fused.mixture.prior import PartitionPrior, draw_concentration, log_prior
from torchfclust.kernels.fused.mixture.split_merge import split_merge, weigh_clusters


class Problem(NamedTuple):
    """The data and the prior on partitions. With gaps, each thread needs its own features."""

    features: Floats  # (1 or chain, n, feature)
    points: Floats  # (d, n)
    has_gap: Flags  # (n,)
    gappy: Integers | None  # (g,) the curves with gaps, if there are any
    prior: PartitionPrior


class Replicas(NamedTuple):
    """The state that is not the family's, and what a sweep reports. A row is one replica."""

    labels: Integers  # (row, n)
    concentration: Floats  # (row,)
    ladder: Floats  # (rung,) the powers of the likelihood
    rows: Integers  # (chain, rung) the replica that has each power
    seeds: Integers  # (chain,)
    traces: Floats  # (chain, quantity): clusters, log posterior, then the family's own
    log_masses: Floats  # (chain,) summed over the weighed scans
    outcomes: Integers  # (chain, rung, 2, 2) of split-merge
    swaps: Integers  # (chain, rung, 2) accepted and proposed, with the next rung


class Schedule(NamedTuple):
    """The moves of a sweep.

    Attributes:
        proposals: of split-merge, in each scan.
        neighborhoods: groups of nearby curves that are moved at once, in each scan.
        forced: SPLIT or MERGE, to take the first such proposal whatever it does to the posterior.
        weighed: in so many last scans, estimate the log mass of the mode that each chain is in, as
            the log posterior of the new labels less the log probability of having drawn them.
        label_passes: of collapsed Gibbs, in each scan.
    """

    scans: int
    proposals: int = 0
    neighborhoods: int = 0
    forced: int = 0
    weighed: int = 1
    label_passes: int = 1


def sweep(
    first: int,
    past: int,
    family: Family,
    problem: Problem,
    replicas: Replicas,
    clusters: Clusters,
    schedule: Schedule,
) -> None:
    """Move the chains from `first` up to `past`."""
    ladder, rows = replicas.ladder, replicas.rows
    for chain in range(first, past):
        draws.seed(replicas.seeds[chain])
        data_set = chain % len(problem.features)
        # Even and odd pairs take turns, which carries a replica along the ladder fastest.
        parity = int(2 * draws.uniform())
        for scan in range(schedule.scans):
            log_ratio = log_drawn = 0.0
            for rung in range(len(ladder)):
                row = rows[chain, rung]
                log_drawn = _scan(family, problem, replicas, clusters, schedule, chain, rung)
                partner = rung + 1 - 2 * ((rung + scan + parity) % 2)
                if not 0 <= partner < len(ladder):
                    continue
                for power, sign in ((ladder[partner], 1.0), (ladder[rung], -1.0)):
                    count = _load(family, problem, replicas.labels, clusters, row, data_set, power)
                    sizes = clusters.sizes[:count]
                    log_ratio += sign * family.log_likelihood(clusters.statistics, sizes)
                if partner < rung:
                    replicas.swaps[chain, partner, 1] += 1
                    if accepts_swap(log_ratio):
                        rows[chain, rung], rows[chain, partner] = rows[chain, partner], row
                        replicas.swaps[chain, partner, 0] += 1
                    log_ratio = 0.0
            if scan >= schedule.scans - schedule.weighed:
                _trace(family, problem, replicas, clusters, chain)
                replicas.log_masses[chain] += replicas.traces[chain, 1] - log_drawn


@compiled
def accepts_swap(log_ratio: float) -> bool:
    return math.log(1 - draws.uniform()) < log_ratio


@expanded
def _scan(
    family: Family,
    problem: Problem,
    replicas: Replicas,
    clusters: Clusters,
    schedule: Schedule,
    chain: int,
    rung: int,
) -> float:
    """Returns the log probability of the labels that collapsed Gibbs drew."""
    row, power, prior = replicas.rows[chain, rung], replicas.ladder[rung], problem.prior
    labels, alpha = replicas.labels[row], replicas.concentration[row]
    data_set, statistics, sizes = chain % len(problem.features), clusters.statistics, clusters.sizes
    features, log_drawn = problem.features[data_set], 0.0

    used = _load(family, problem, replicas.labels, clusters, row, data_set, power)
    family.begin_gibbs(statistics, sizes[:used])
    for _ in range(schedule.label_passes):
        used, log_drawn = collapsed_gibbs(
            family, prior, alpha, clusters, labels, features, power, used
        )
        alpha = draw_concentration(prior, alpha, count_occupied(sizes, used), len(labels))
    weigh_clusters(family, clusters, used)
    used = split_merge(
        family, prior, alpha, clusters, labels, features, problem.points, power, used,
        schedule.proposals, schedule.forced, replicas.outcomes[chain, rung],
    )  # fmt: skip
    for _ in range(schedule.neighborhoods):
        used = move_neighborhood(
            family, prior, alpha, clusters, labels, features, problem.points, used
        )
    total = clusters.evidence[len(sizes) - EMPTY]
    family.draw_hyperparameters(row, statistics, sizes[:used], total)
    draw_gappy_curves(family, prior, alpha, clusters, labels, problem.gappy, row, data_set, used)
    count = renumber(labels, clusters.members)
    replicas.concentration[row] = draw_concentration(prior, alpha, count, len(labels))
    return log_drawn


@compiled
def _load(
    family: Family,
    problem: Problem,
    labels: Integers,
    clusters: Clusters,
    row: int,
    data_set: int,
    power: float,
) -> int:
    """Take up a replica at some power, and count its clusters."""
    features = problem.features[data_set]
    family.load(row, data_set, features)
    return tally(clusters, labels[row], features, problem.has_gap, power)


@expanded
def _trace(
    family: Family, problem: Problem, replicas: Replicas, clusters: Clusters, chain: int
) -> None:
    row, trace = replicas.rows[chain, 0], replicas.traces[chain]
    data_set, n = chain % len(problem.features), len(problem.has_gap)
    sizes = clusters.sizes[: _load(family, problem, replicas.labels, clusters, row, data_set, 1.0)]
    family.trace(row, data_set, clusters.statistics, sizes, trace[1:])
    trace[0] = len(sizes)
    trace[1] += family.log_likelihood(clusters.statistics, sizes)
    trace[1] += log_prior(problem.prior, replicas.concentration[row], sizes, n)

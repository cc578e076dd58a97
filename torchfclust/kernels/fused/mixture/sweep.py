"""The compiled sweep, with parallel tempering: scan each replica, then swap adjacent rungs."""

import math
from typing import NamedTuple

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Bytes, Flags, Floats, Integers, compiled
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
from torchfclust.kernels.fused.mixture.prior import FusedPrior, draw_concentration, log_prior
from torchfclust.kernels.fused.mixture.split_merge import split_merge, weigh_clusters


class Problem(NamedTuple):
    """The data and the prior on partitions. With gaps, each thread needs its own features."""

    features: Floats  # (1 or chain, n, feature)
    points: Floats  # (d, n)
    has_gap: Flags  # (n,)
    gappy: Integers | None  # (g,) the curves with gaps, if there are any
    prior: FusedPrior


class Replicas(NamedTuple):
    """The state that is not the family's, and what the sweeps report.

    A draw is one sweep of one chain, numbered through all the chains and then through the sweeps.
    Each has a row for each replica, so a call leaves behind the state after every sweep.
    """

    chains: int
    entries: tuple[Bytes, ...]  # (row, byte) all of the state, the family's included
    labels: Integers  # (row, n)
    concentration: Floats  # (row,)
    ladder: Floats  # (rung,) the powers of the likelihood
    rows: Integers  # (draw, rung) the row that has each power
    seeds: Integers  # (draw,)
    traces: Floats  # (draw, quantity): clusters, log posterior, then the family's own
    log_masses: Floats  # (draw,) estimates of the mode's log mass, summed; see `Schedule.weighed`
    outcomes: Integers  # (draw, rung, 2, 2) splits and merges, accepted and proposed
    swaps: Integers  # (draw, rung, 2) accepted and proposed, with the next rung


class Schedule(NamedTuple):
    """The moves of a sweep.

    Attributes:
        proposals: of split-merge, in each scan.
        neighborhoods: groups of nearby curves that are moved at once, in each scan.
        forced: SPLIT or MERGE, to take the first such proposal whatever it does to the posterior.
        weighed: the number of final scans that estimate the log mass of each chain's mode, as the
            log posterior of the new labels less the log probability of having drawn them.
        label_passes: of collapsed Gibbs, in each scan.
        sweeps: made one after another.
    """

    scans: int
    proposals: int = 0
    neighborhoods: int = 0
    forced: int = 0
    weighed: int = 1
    label_passes: int = 1
    sweeps: int = 1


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
    rows, chains = replicas.rows, replicas.chains
    for chain in range(first, past):
        for draw in range(chain, schedule.sweeps * chains, chains):
            if draw > chain:
                _copy_state(replicas.entries, rows[draw], rows[draw - chains])
            draws.seed(replicas.seeds[draw])
            _make_draw(family, problem, replicas, clusters, schedule, draw)


@compiled
def _copy_state(entries: tuple[Bytes, ...], to_rows: Integers, from_rows: Integers) -> None:
    for entry in entries:
        for rung in range(len(to_rows)):
            target, source = entry[to_rows[rung]], entry[from_rows[rung]]
            for place in range(len(target)):
                target[place] = source[place]


@compiled
def _make_draw(
    family: Family,
    problem: Problem,
    replicas: Replicas,
    clusters: Clusters,
    schedule: Schedule,
    draw: int,
) -> None:
    ladder, rows, data_set = replicas.ladder, replicas.rows, draw % len(problem.features)
    # Even and odd pairs take turns, which carries a replica along the ladder fastest.
    parity = int(2 * draws.uniform())
    for scan in range(schedule.scans):
        log_ratio = log_drawn = 0.0
        for rung in range(len(ladder)):
            row = rows[draw, rung]
            log_drawn = _scan(family, problem, replicas, clusters, schedule, draw, rung)
            partner = rung + 1 - 2 * ((rung + scan + parity) % 2)
            if not 0 <= partner < len(ladder):
                continue
            for power, sign in ((ladder[partner], 1.0), (ladder[rung], -1.0)):
                count = _load(family, problem, replicas.labels, clusters, row, data_set, power)
                sizes = clusters.sizes[:count]
                log_ratio += sign * family.log_likelihood(clusters.statistics, sizes)
            if partner < rung:
                replicas.swaps[draw, partner, 1] += 1
                if accepts_swap(log_ratio):
                    rows[draw, rung], rows[draw, partner] = rows[draw, partner], row
                    replicas.swaps[draw, partner, 0] += 1
                log_ratio = 0.0
        if scan >= schedule.scans - schedule.weighed:
            _trace(family, problem, replicas, clusters, draw)
            replicas.log_masses[draw] += replicas.traces[draw, 1] - log_drawn


@compiled
def accepts_swap(log_ratio: float) -> bool:
    return math.log(1 - draws.uniform()) < log_ratio


@compiled
def _scan(
    family: Family,
    problem: Problem,
    replicas: Replicas,
    clusters: Clusters,
    schedule: Schedule,
    draw: int,
    rung: int,
) -> float:
    """Make every move on one replica. Returns the log probability of the last Gibbs pass."""
    row, power, prior = replicas.rows[draw, rung], replicas.ladder[rung], problem.prior
    labels, alpha = replicas.labels[row], replicas.concentration[row]
    data_set, statistics, sizes = draw % len(problem.features), clusters.statistics, clusters.sizes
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
        schedule.proposals, schedule.forced, replicas.outcomes[draw, rung],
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
    """Load a replica into the scratch arrays at this power. Returns its number of clusters."""
    features = problem.features[data_set]
    family.load(row, data_set, features)
    return tally(clusters, labels[row], features, problem.has_gap, power)


@compiled
def _trace(
    family: Family, problem: Problem, replicas: Replicas, clusters: Clusters, draw: int
) -> None:
    row, trace = replicas.rows[draw, 0], replicas.traces[draw]
    data_set, n = draw % len(problem.features), len(problem.has_gap)
    sizes = clusters.sizes[: _load(family, problem, replicas.labels, clusters, row, data_set, 1.0)]
    family.trace(row, data_set, clusters.statistics, sizes, trace[1:])
    trace[0] = len(sizes)
    trace[1] += family.log_likelihood(clusters.statistics, sizes)
    trace[1] += log_prior(problem.prior, replicas.concentration[row], sizes, n)

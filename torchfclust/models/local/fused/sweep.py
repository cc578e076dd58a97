"""The kernel's entry point, and the order of the updates in a scan."""

from torchfclust.kernels.fused import draws
from torchfclust.kernels.fused.jit import Floats, Integers, compiled
from torchfclust.models.local.fused import parameters
from torchfclust.models.local.fused.arrays import Chain, Data, Gaps, Priors, Schedule, Scratch
from torchfclust.models.local.fused.base_measure import process_of, tabulate
from torchfclust.models.local.fused.clusters import tally
from torchfclust.models.local.fused.gaps import draw_gaps, fill_gaps
from torchfclust.models.local.fused.gibbs import gibbs_pass
from torchfclust.models.local.fused.split_merge import draw_anchors, split_or_merge
from torchfclust.models.local.fused.summary import summarize


def sweep(
    first: int,
    past: int,
    scans: int,
    seeds: Integers,
    chains: Chain,
    summaries: Floats,
    moves: Integers,
    data: Data,
    gaps: Gaps,
    priors: Priors,
    schedule: Schedule,
    scratch: Scratch,
) -> None:
    """Scan these chains in place. `moves` (chain, kind, 2) counts the accepted and the proposed."""
    for c in range(first, past):
        draws.seed(seeds[c])
        chain = Chain(
            chains.labels[c],
            chains.atoms[c],
            chains.heights[c],
            chains.imputed[c],
            chains.inclusion_log_odds[c],
            chains.variance[c],
            chains.slab_scale[c],
            chains.concentration[c],
            chains.finest_level[c],
        )
        own = c if len(data.coefficients) > 1 else 0
        _copy(data.coefficients[own], scratch.coefficients)
        fill_gaps(chain, gaps, data.stand_ins[own], scratch)
        _tally_all(chain, scratch)
        for _ in range(scans):
            _draw_partitions(chain, priors, schedule, scratch, moves[c])
            if len(priors.log_finest):
                parameters.draw_finest_level(chain, priors, scratch)
            parameters.draw_atoms(chain, priors, scratch.clusters)
            parameters.draw_scaling(chain, priors, scratch)
            parameters.draw_scales(chain, priors, scratch)
            if priors.inclusion[0]:
                parameters.draw_inclusion(chain, priors, scratch)
            if priors.concentration[0]:
                parameters.draw_concentration(chain, priors, scratch.clusters)
            if len(gaps.curves):
                for g in range(len(gaps.curves)):
                    draw_gaps(chain, priors, gaps, g, scratch)
                _tally_all(chain, scratch)
        summarize(chain, priors, scratch, summaries[c])


@compiled
def _draw_partitions(
    chain: Chain, priors: Priors, schedule: Schedule, scratch: Scratch, moves: Integers
) -> None:
    """Every coefficient's labels, with the atoms integrated out. Draw the atoms again after it."""
    _shuffle(scratch.shuffled)
    clusters, level_of = scratch.clusters, priors.level_of
    for t in range(len(level_of)):
        process = process_of(chain, priors, level_of[t], chain.finest_level[0])
        if t == 0 or level_of[t] != level_of[t - 1]:
            tabulate(process, scratch.predictive)
        values, labels = scratch.coefficients[len(chain.heights) + t], chain.labels[t]
        counts, sums = clusters.counts[t], clusters.sums[t]
        for _ in range(schedule.gibbs_passes):
            gibbs_pass(values, labels, counts, sums, process, scratch)
            clusters.used[t] = tally(values, labels, counts, sums)
        for _ in range(schedule.proposals):
            anchors = draw_anchors(schedule.ranked[t])
            kind, accepted = split_or_merge(
                values, labels, counts, sums, anchors, process, priors.log_gamma, scratch
            )
            # A split gives its new slot to the second anchor.
            clusters.used[t] = max(clusters.used[t], labels[anchors[1]] + 1)
            moves[kind, 0] += accepted
            moves[kind, 1] += 1


@compiled
def _tally_all(chain: Chain, scratch: Scratch) -> None:
    counts, sums, used = scratch.clusters
    for t in range(len(used)):
        values = scratch.coefficients[len(chain.heights) + t]
        used[t] = tally(values, chain.labels[t], counts[t], sums[t])


@compiled
def _shuffle(order: Integers) -> None:
    for i in range(len(order)):
        place = int(draws.uniform() * (i + 1))
        order[i] = order[place]
        order[place] = i


@compiled
def _copy(source: Floats, target: Floats) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]

"""The partition that minimises the posterior expected loss (Wade and Ghahramani, 2018)."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchfclust.checks import whole_number
from torchfclust.errors import InputError
from torchfclust.posterior.estimate.moves import descend, descend_with
from torchfclust.posterior.estimate.objective import Candidate, Objective
from torchfclust.posterior.label_arrays import as_draws, spread
from torchfclust.posterior.partitions import Loss, by_size, distance_for

# Budgets count labels: draws times curves.
SEARCH_DRAWS = 256
SEARCH_LABELS = 2_000_000
FINAL_LABELS = 10_000_000
SCORING_LABELS = 8_000_000
FEWEST_DRAWS = 16
# In the operations that `Candidate.work` counts; it binds when there are very many clusters.
FINAL_WORK = 150_000_000

BEST_DRAW_STARTS = 2
OTHER_DRAW_STARTS = 2
QUICK_SCORED_DRAWS = 12


def expected_loss(partition: Tensor, draws: Tensor, loss: Loss = "vi") -> float:
    """The mean distance from an (n,) partition to all of (draw, n) or (chain, draw, n) draws."""
    return float(distance_for(loss)(partition, draws).mean())


def point_estimate(
    draws: Tensor,
    loss: Loss = "vi",
    n_clusters: int | None = None,
    *,
    most_clusters: int | None = None,
    quick: bool = False,
    final_labels: int = FINAL_LABELS,
) -> Tensor:
    """Search for the partition with the least expected loss, which need not be one of the draws.

    The search is local and deterministic. From several starts it reallocates curves, merges
    clusters and splits them, on an evenly spread subset of at most `SEARCH_DRAWS` draws and
    `SEARCH_LABELS` labels. The best result is then improved against all the draws, or as many as
    fit in `final_labels` and `FINAL_WORK`. Neither subset is cut below `FEWEST_DRAWS`.

    Args:
        draws: (draw, n) or (chain, draw, n) labels.
        loss: "vi" for variation of information, or "binder", which keeps more small clusters.
        n_clusters: the exact number of clusters wanted. If it is more than the draws support,
            the cheapest extra clusters are usually single curves.
        most_clusters: the search opens no cluster past this many, which saves it time.
        quick: descend only from the best of a few draws.
        final_labels: the budget of the last descent, in draws times curves.

    Returns:
        (n,) int64 labels, where 0 is the largest cluster.
    """
    labels = as_draws(draws)
    n = labels.shape[1]
    distance_for(loss)  # refuses an unknown loss
    if n_clusters is not None and whole_number("n_clusters", n_clusters, 1) > n:
        raise InputError(f"n_clusters must be from 1 to the {n} curves, not {n_clusters}")

    def objective_on(n_draws: int) -> Objective:
        subset = labels[spread(len(labels), max(n_draws, FEWEST_DRAWS))]
        return Objective(subset, loss, n_clusters - 1 if n_clusters else 0, most_clusters)

    n_search_draws = max(min(SEARCH_DRAWS, SEARCH_LABELS // n), FEWEST_DRAWS)
    final = objective_on(max(final_labels // n, n_search_draws))
    search = final if len(final.blocks) <= n_search_draws else objective_on(n_search_draws)
    starts = _starts(search, QUICK_SCORED_DRAWS if quick else SCORING_LABELS // search.blocks.size)
    optima = _local_optima(search, starts[:1] if quick else starts, n_clusters)
    best = _cheapest(optima)
    if search is not final:
        affordable = FINAL_WORK * len(search.blocks) // best.work
        if affordable < len(final.blocks):
            final = objective_on(max(affordable, n_search_draws))
        to_final = search.unit_of_curve[final.curve_of_unit]
        finalists = _distinct([found.clusters for found in optima])
        best = _cheapest(final.candidate(clusters[to_final]) for clusters in finalists)
        best = _improve(best, n_clusters)
    return by_size(torch.from_numpy(best.clusters[final.unit_of_curve]))


def _local_optima(
    objective: Objective, starts: list[np.ndarray], n_clusters: int | None
) -> list[Candidate]:
    """Descend from each start, then from the best result cut up by each of the others."""
    optima = [_improve(objective.candidate(start), n_clusters) for start in starts]
    best = _cheapest(optima)
    # Different starts get different regions right, and their common refinement can reach both.
    for other in _distinct([best.clusters] + [found.clusters for found in optima])[1:]:
        refined = objective.candidate(other * best.k + best.clusters)
        if refined.k > best.k:
            optima.append(_improve(refined, n_clusters))
    return optima


def _starts(objective: Objective, n_scored: int) -> list[np.ndarray]:
    """Starting (unit,) labels: the best of `n_scored` draws, some others, and one cluster."""
    draws = objective.blocks
    scored = draws[spread(len(draws), max(n_scored, BEST_DRAW_STARTS))]
    ranking = np.argsort([objective.candidate(draw).cost for draw in scored], kind="stable")
    best, others = ranking[:BEST_DRAW_STARTS], ranking[BEST_DRAW_STARTS:]
    chosen = [*best, *others[spread(len(others), OTHER_DRAW_STARTS)]]
    return _distinct([*scored[chosen], np.zeros_like(draws[0])])


def _improve(start: Candidate, n_clusters: int | None) -> Candidate:
    return descend(start) if n_clusters is None else descend_with(start, n_clusters)


def _cheapest(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.cost)


def _distinct(partitions: list[np.ndarray]) -> list[np.ndarray]:
    """Drop the (unit,) labels that repeat an earlier partition."""
    renumbered = (by_size(torch.from_numpy(labels)).numpy() for labels in partitions)
    return list({labels.tobytes(): labels for labels in renumbered}.values())

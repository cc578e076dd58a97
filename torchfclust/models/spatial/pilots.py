"""From any start labels to a partition that the prior allows, by way of pilot chains. On the CPU.

A pilot keeps the start's number of regions, as far as they fit. It alternates a walk of the centres
with rough fits, which is far cheaper than a sweep. Each chain goes on from the best of its pilots.
"""

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.slots import indicator, pick
from torchfclust.models.base import State
from torchfclust.models.spatial.jumps import suitability
from torchfclust.models.spatial.parts import Parts, centers_of
from torchfclust.models.spatial.rough_fit import RoughFit
from torchfclust.models.spatial.sites import Sites
from torchfclust.models.spatial.voronoi import Centers, Voronoi

_ROUNDS, _STEPS_FOR_EACH_REGION, _MOST_STEPS = 2, 12, 60
_START_SCORE = 30.0


def start(parts: Parts, labels: Tensor, pilots: int, spare: int, generator: Generator) -> State:
    """The partition, effects, scales and gaps of chains that start near `labels` (chain, n)."""
    slots = min(int(labels.max()) + 1 + spare, parts.voronoi.most)
    best = _pilot(parts, labels, slots, _ROUNDS * bool(pilots), generator)
    for _ in range(pilots - 1 if labels.any() else 0):
        other = _pilot(parts, labels, slots, _ROUNDS, generator)
        wins = _log_joint(parts, other) > _log_joint(parts, best)
        for name, value in best.items():
            value[wins] = other[name][wins]
    return best


def pieces(sites: Sites, labels: np.ndarray) -> np.ndarray:
    """(chain, n) a number for each connected piece of each region."""
    first, second = sites.edges.T.numpy()
    chain, edge = np.nonzero(labels[:, first] == labels[:, second])
    ends = (chain * sites.n + first[edge], chain * sites.n + second[edge])
    graph = coo_array((np.ones(len(edge)), ends), (labels.size, labels.size))
    return connected_components(graph, directed=False)[1].reshape(labels.shape)


def _pilot(parts: Parts, labels: Tensor, slots: int, rounds: int, generator: Generator) -> State:
    voronoi = parts.voronoi
    members = indicator(labels, int(labels.max()) + slots + 1, torch.float64)
    members = pick(members, members.sum(2).argsort(dim=1, descending=True, stable=True)[:, :slots])
    inside = random.categorical(members.clamp(min=1e-300).log(), generator)
    ranks = random.uniform(inside.shape, members, generator)
    centers = Centers(inside.masked_fill(members.sum(2) == 0, voronoi.n), ranks)
    if not labels.any():
        return _fitted(parts, centers, labels.clone())
    steps = min(_STEPS_FOR_EACH_REGION * int(voronoi.count(centers).max()), _MOST_STEPS)
    # Labels that are scattered over the map say nothing of where the regions are.
    is_whole = np.ptp(pieces(voronoi.sites, labels.numpy()), axis=1) <= labels.amax(1).numpy()
    scores = _START_SCORE * members * torch.from_numpy(is_whole)[:, None, None]
    state: State = {}
    for _ in range(rounds + 1):
        if state:
            residuals = parts.data.residuals_by_slot(state["effects"], 0 * state["imputed"])
            scores = parts.variation.rough_scores(residuals, state["scale"])
        centers = voronoi.walk(centers, suitability(scores, centers) ** 2, steps, generator)[0]
        state = _fitted(parts, *_admissible(voronoi, centers, scores))
        centers = centers_of(state)
    return state


def _admissible(voronoi: Voronoi, centers: Centers, scores: Tensor) -> tuple[Centers, Tensor]:
    """Each site's best choice, mended into connected regions. A region beyond mending goes."""
    centers = Centers(centers.sites.clone(), centers.ranks)
    while True:
        choices, slots = voronoi.choices(centers), scores.shape[1]
        nearest = indicator(voronoi.nearest(centers), slots, scores.dtype)
        wanted = (scores + nearest).masked_fill(~choices, -torch.inf).argmax(1)
        labels = _grown(voronoi.sites, _largest_pieces(voronoi.sites, wanted, slots), choices)
        sizes = indicator(labels, slots, torch.long).sum(2)
        sizes = sizes.masked_fill(centers.sites == voronoi.n, voronoi.n + 1)
        is_stranded = labels == slots
        is_faulty = is_stranded.any(1) | (sizes.amin(1) < voronoi.min_size)
        if not is_faulty.any():
            return centers, labels
        at_fault = wanted.gather(1, is_stranded.byte().argmax(1, keepdim=True))[:, 0]
        dropped = sizes.argmin(1).where(sizes.amin(1) < voronoi.min_size, at_fault)
        centers.sites[is_faulty, dropped[is_faulty]] = voronoi.n


def _largest_pieces(sites: Sites, labels: Tensor, slots: int) -> Tensor:
    """The labels, with `slots` for the sites outside their region's largest piece."""
    piece = torch.from_numpy(pieces(sites, labels.numpy())).long()
    merit = piece.flatten().bincount()[piece] * piece.numel() + piece
    best = merit.new_zeros(len(labels), slots).scatter_reduce(1, labels, merit, "amax")
    return labels.where(merit == best.gather(1, labels), slots)


def _grown(sites: Sites, labels: Tensor, choices: Tensor) -> Tensor:
    """Sites with no label take a neighbour's, for as long as any can."""
    slots = choices.shape[1]
    allowed = torch.nn.functional.pad(choices.mT, (0, 1))
    while True:
        around = torch.nn.functional.pad(labels, (0, 1), value=slots)[:, sites.neighbors[:-1]]
        offered = around.where(allowed.gather(2, around), slots).amin(2)
        grown = labels.where(labels < slots, offered)
        if torch.equal(grown, labels):
            return labels
        labels = grown


def _fitted(parts: Parts, centers: Centers, labels: Tensor) -> State:
    fits = [RoughFit(parts, labels == slot).best() for slot in range(centers.sites.shape[1])]
    return {
        "labels": labels,
        "centers": centers.sites,
        "ranks": centers.ranks,
        "effects": torch.stack([fit.effects for fit in fits], 1),
        "scale": torch.cat([fit.scale for fit in fits], 1),
        "imputed": parts.data.first_guess.repeat(len(labels), 1),
    }


def _log_joint(parts: Parts, state: State) -> Tensor:
    evidence = parts.variation.evidence(parts.residuals(state), state["scale"], parts.layout(state))
    return evidence.total + parts.log_prior(state)

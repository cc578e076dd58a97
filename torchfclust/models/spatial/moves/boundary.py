"""Boundary correction: sites move to a neighbour's region, many at a time.

A site's own random effect is integrated out, given its neighbours'. The posterior ratio is then
local, except for the log determinant of the random effects' precision. The moves approximate that
as linear in a region's sites and edges, and one Metropolis test at the end corrects the error.
This is exact because the rounds come in random order, and so are reversible as a whole.
"""

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.interface import Moves, State
from torchfclust.kernels.allocation.slots import slot_counts
from torchfclust.kernels.metropolis import accepts
from torchfclust.models.spatial.parts import Parts, centers_of
from torchfclust.models.spatial.regions.layout import Layout, all_or_true, laplacian
from torchfclust.models.spatial.regions.sites import Sites

_MOST_ROUNDS = 4
_PATH_STEPS = 4
# The log of the share of sites that try to move is uniform between these, and cut off at 1.
_LOG_SHARE = (-1.5, 2.0)
_PATCHES, _PATCH_SIZE = 4, 40


def fit_determinants(graph: csr_array, dependence: Tensor) -> Tensor:
    """(2, structure) what a site, and each of its edges, adds to a region's log determinant: by
    least squares, over a few patches of the map that grow one site at a time."""
    links, rises = [], []
    for start in np.linspace(0, graph.shape[0] - 1, _PATCHES + 2)[1:-1].astype(int):
        patch = breadth_first_order(graph, start, return_predecessors=False)[:_PATCH_SIZE]
        grown = torch.ones(len(patch), len(patch), dtype=torch.float64).tril()
        linked = torch.from_numpy(graph[patch][:, patch].toarray())
        values = torch.linalg.eigvalsh(laplacian(linked * grown[:, None] * grown[:, :, None]))
        levels = (1 + dependence * (values[..., None] - 1)).log().sum(1)
        # The sites that have not joined yet are in the matrix, each with a precision of 1 − φ.
        rises.append(levels.diff(dim=0) + (1 - dependence).log())
        links.append(linked.tril().sum(1)[1:])
    edges = torch.cat(links)
    return torch.stack([torch.ones_like(edges), edges], 1).pinverse() @ torch.cat(rises)


def correct_boundaries(
    parts: Parts, state: State, layout: Layout, field: Tensor, generator: Generator
) -> tuple[Tensor, Moves]:
    """New labels, for a state with non-centred gaps. The random effects, `field` (chain, n, m),
    are out of date afterwards."""
    sites, variation = parts.voronoi.sites, parts.variation
    (chains, n), slots = state["labels"].shape, layout.slots
    choices = parts.voronoi.choices(centers_of(state)).flatten(1)
    residuals_of = parts.residual_finder(state)
    settings = torch.stack(variation.parts(state), 2)
    per_site, per_edge = parts.determinants[:, state["structure"]].sum(-1)
    # Row n is a dummy site that belongs to no region. Writes for the padding land there.
    labels, field = pad(state["labels"], (0, 1), value=-1), pad(field, (0, 0, 0, 1))
    low, high = _LOG_SHARE
    share = (low + (high - low) * random.uniform((chains, 1), field, generator)).exp()
    assumed = field.new_zeros(chains)
    order = random.uniform((len(sites.far_apart), chains), field, generator).argsort(0)
    for group in sites.far_apart[order[:_MOST_ROUNDS]]:
        uniforms = random.uniform((3, *group.shape), field, generator)
        pair, links, is_allowed = _candidates(
            parts, labels, group, uniforms[0] < share, uniforms[1], slots
        )
        is_allowed &= choices.gather(1, pair[..., 1] * n + group.clamp(max=n - 1))
        tried = all_or_true(is_allowed.flatten())
        chain, site = tried // group.shape[1], group.flatten()[tried]
        pair, links = pair.flatten(0, 1)[tried], links.flatten(0, 1)[tried].double()
        stays_connected = _stays_connected(
            sites, site, labels[chain[:, None], sites.ring[site]], pair
        )
        score, mean, precision = _site_fits(
            residuals_of(chain * n + site.clamp(max=n - 1), pair),
            settings[chain[:, None], pair],
            links,
            field[chain[:, None], sites.neighbors[site]],
        )
        counts = links.sum(-1)
        determinant = per_site[chain[:, None], pair] + per_edge[chain[:, None], pair] * counts
        # The Hastings term: a label is proposed in proportion to the neighbours that have it.
        log_ratio = (score + determinant / 2 - counts.log()).diff()[:, 0]
        moves = is_allowed.flatten()[tried] & stays_connected
        moves &= uniforms[2].flatten()[tried].log() < log_ratio
        noise = precision[:, 1].rsqrt() * random.normal(mean[:, 1].shape, field, generator)
        field[chain, site] = (mean[:, 1] + noise).where(moves[:, None], field[chain, site])
        labels[chain, site] = pair[:, 1].where(moves, labels[chain, site])
        assumed.index_add_(0, chain, determinant.diff()[:, 0].where(moves, 0))

    proposed = labels[:, :n].contiguous()
    after = parts.layout(state | {"labels": proposed})
    actual = variation.log_determinant(state, after) - variation.log_determinant(state, layout)
    accepted = accepts((actual - assumed) / 2, generator)[:, None]
    differs = (proposed != state["labels"]).any(1, keepdim=True)
    return proposed.where(accepted, state["labels"]), {"boundary": (accepted & differs, differs)}


def _candidates(
    parts: Parts, labels: Tensor, group: Tensor, is_active: Tensor, uniforms: Tensor, slots: int
) -> tuple[Tensor, Tensor, Tensor]:
    """For sites far apart (chain, site): their own and a neighbour's label (chain, site, 2), which
    neighbours have each (chain, site, 2, neighbour), and whether the sizes allow a swap.

    The conditions read the same before and after a swap, as reversibility needs.
    """
    sites = parts.voronoi.sites
    neighbors, is_active = sites.neighbors[group], is_active & (group < sites.n)
    around = _look_up(labels, neighbors)
    chosen = around.gather(2, (uniforms * (neighbors < sites.n).sum(2)).long()[..., None])
    pair = torch.cat([labels.gather(1, group)[..., None], chosen], 2).clamp(min=0)
    links = around[:, :, None] == pair[..., None]
    leaving = slot_counts(pair[..., 0].where(is_active, slots), slots + 1)[:, :slots]
    is_large = slot_counts(labels[:, :-1], slots) - leaving >= parts.voronoi.min_size
    is_safe = _look_up(is_large, pair)
    return pair, links, is_active & (pair[..., 0] != pair[..., 1]) & is_safe.all(2)


def _stays_connected(sites: Sites, site: Tensor, around: Tensor, pair: Tensor) -> Tensor:
    """(site,) whether, for both labels (site, 2), it has neighbours with that label and they are
    connected without it. `around` (site, ring) are the labels within two steps."""
    ring = sites.ring[site]
    inside = around[:, None] == pair[..., None]
    touching = inside & sites.linked[site[:, None], ring][:, None]
    paths = sites.linked[ring[..., None], ring[:, None]].float()
    reached = (touching & (touching.cumsum(2) == 1)).float()
    for _ in range(_PATH_STEPS):
        reached = torch.baddbmm(reached, reached, paths).mul_(inside)
    return (touching.any(2) & ~(touching & (reached == 0)).any(2)).all(1)


def _look_up(table: Tensor, index: Tensor) -> Tensor:
    return table.gather(1, index.flatten(1)).view_as(index)


def _site_fits(
    residuals: Tensor, settings: Tensor, links: Tensor, around: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A site's log likelihood in each of two regions (site, 2), without the determinant, and the
    conditional mean and precision (site, 2, m) of its random effect there."""
    noise, field, dependence = settings.unbind(2)
    tension = dependence / field
    precision = 1 / noise + (1 - dependence) / field + tension * links.sum(-1, keepdim=True)
    pull = residuals / noise + tension * (links @ around)
    mean = pull / precision
    misfit = residuals.square() / noise + tension * (links @ around.square()) - pull * mean
    return -(misfit + (noise * field * precision).log()).sum(-1) / 2, mean, precision

"""Split or merge clusters without reseating a point: the points of an atom move as one bundle.

Hundreds of points that are seated afresh seldom find atoms as good as their old ones, so good
splits are rejected. Here a split cuts each atom in two, by the curves that its points belong to.
The reverse merge lets each bundle join an atom of the other cluster, or remain an atom by itself.
"""

import math

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.slots import occupied_first, packed_places
from torchfclust.models.nested.priors.atoms import Atoms, natural
from torchfclust.models.nested.priors.weights import AtomWeights

# The scores are approximate, so this is the floor on a choice's log odds against the best.
_LEAST_LOG_ODDS = -6.0


def join_bundles(
    bundles: Tensor,
    host: Tensor,
    split: Tensor,
    atoms: Atoms,
    weights: AtomWeights,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Moments are (chain, proposal, atom, feature). In a split, `host` is what stays behind.

    Returns:
        The points' part (chain, proposal) of the log acceptance ratio, and each bundle's place.
    """
    places = bundles.shape[2]
    own = torch.arange(places, device=bundles.device)
    is_there, is_taken = bundles[..., 0] > 0, host[..., 0] > 0
    apart = torch.stack([bundles, host], 2)
    evidence = atoms.log_marginal(apart)
    log_choice = _log_choices(apart, evidence, atoms, weights)
    as_before = own.where(is_taken, places)
    choice = as_before.where(split[..., None], random.categorical(log_choice, generator))

    is_alone = is_there & (choice == places)
    spare = occupied_first(~is_taken).gather(2, packed_places(is_alone))
    place = spare.where(choice == places, choice)
    joined = host.scatter_add(2, place[..., None].expand_as(bundles), bundles)
    arrivals = torch.zeros_like(place).scatter_add_(2, place, is_there.long())
    # No split would undo two bundles at one atom.
    can_join = (arrivals <= 1).all(2) & (is_alone.sum(2) <= (~is_taken).sum(2))

    counts = torch.stack([bundles[..., 0], host[..., 0], joined[..., 0]], 2)
    seating = weights.log_probability(counts) + weights.log_numberings(counts)
    log_odds_of_merge = (
        (atoms.log_marginal(joined).sum(2) - evidence.sum((2, 3)))
        + (seating[..., 2] - seating[..., :2].sum(2))
        - log_choice.gather(3, choice[..., None])[..., 0].where(is_there, 0).sum(2)
    )
    gain = torch.where(split, -log_odds_of_merge, log_odds_of_merge)
    return gain.masked_fill(~can_join, -math.inf), place


def _log_choices(apart: Tensor, evidence: Tensor, atoms: Atoms, weights: AtomWeights) -> Tensor:
    """(chain, proposal, bundle, atom + 1), the last for staying alone.

    The gain from joining two atoms is estimated by how well either one's Gaussian fits the other.
    """
    fitted = natural(atoms.typical(apart), atoms.predictors)
    gains = apart @ fitted.flip(2).mT - evidence[..., None]
    sizes, others = apart[:, :, 0, :, :1].clamp(min=1), apart[:, :, 1, None, :, 0]
    crowding = (sizes + others).lgamma() - sizes.lgamma() - others.clamp(min=1).lgamma()
    joining = gains[:, :, 0].maximum(gains[:, :, 1].mT) + crowding
    alone = weights.concentration.log().view(-1, 1, 1, 1).expand_as(sizes)
    is_shut = torch.nn.functional.pad(others == 0, (0, 1))
    scores = torch.cat([joining, alone], 3).masked_fill(is_shut, -math.inf)
    scores = (scores - scores.amax(3, keepdim=True)).clamp(min=_LEAST_LOG_ODDS)
    return scores.masked_fill(is_shut, -math.inf).log_softmax(3)

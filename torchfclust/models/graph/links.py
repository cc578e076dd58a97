"""Estimates from the sample correlations, for proposals: approximate loadings, and splits."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, normalize

from torchfclust import random
from torchfclust.kernels.allocation.slots import slot_counts
from torchfclust.kernels.linalg import cholesky, inverse_of
from torchfclust.kernels.pairs import same_cluster
from torchfclust.models.graph.wishart import cluster_totals

_POWER_ROUNDS = 12
# Each round can multiply a vector by n, so it starts low in the range of float32.
_POWER_START = 1e-20
_CUT_ROUNDS = 8
# How strongly a vertex follows its neighbours in the mean-field rounds that shape a split. The
# final draw multiplies the field by a factor from the least one, up to so many times that.
_COUPLING, _LEAST_FACTOR, _FACTOR_RANGE = 4.0, 2.0, 8.0
# Keeps a vertex with no link at all from dividing by zero.
_LEAST_AFFINITY = 1e-12


class SplitMerge(NamedTuple):
    """The proposed labels (chain, n); the others are (chain,)."""

    labels: Tensor
    is_split: Tensor
    log_hastings: Tensor


class Links:
    """From standardised values (n, p) on the CPU, with zeros in the gaps.

    Attributes:
        affinity: (n, n) how strongly two vertices seem to be linked, whatever the sign.
    """

    def __init__(self, values: Tensor, form: str, device: torch.device) -> None:
        n, samples = values.shape
        correlations = unit_diagonal(values @ values.T)
        ridge = torch.eye(n, dtype=values.dtype) * n / (n + samples) / 2
        precision = unit_diagonal(inverse_of(cholesky(correlations + ridge)))
        self._signed = (precision if form == "precision" else correlations).float().to(device)
        seen = {"covariance": [correlations], "precision": [precision]}
        # The fourth power lets a few real links outweigh many that are noise.
        affinity = torch.stack(seen.get(form, [correlations, precision])).pow(4).sum(0)
        self.affinity = (affinity + _LEAST_AFFINITY).fill_diagonal_(0).to(device)

    def loadings(self, labels: Tensor) -> Tensor:
        """(chain, n) estimates from each cluster's leading eigenvector; 0 for a lone vertex."""
        within = same_cluster(labels, self._signed.dtype).mul_(self._signed)
        # Any start that no pattern of signs is orthogonal to would do.
        vector = _POWER_START * torch.ones_like(within[:, :1]).cumsum(2).cos()
        for _ in range(_POWER_ROUNDS):
            before, vector = vector, torch.bmm(vector, within)
        before, vector = before[:, 0].double(), vector[:, 0].double()
        length, earlier, size = (
            cluster_totals(values, labels)
            for values in (vector.square(), before.square(), torch.ones_like(vector))
        )
        # With equal correlations r, the eigenvalue is 1 + (size − 1) r.
        excess = ((length / earlier).sqrt() - 1).clamp(min=0)
        return vector * (excess * size / (size - 1).clamp(min=1) / length).sqrt() * (size > 1)

    def split_or_merge(self, labels: Tensor, generator: Generator) -> SplitMerge:
        """Pick two anchors. Propose to part them if they share a cluster, or else to join them."""
        chains, n = labels.shape
        anchor = random.integers(n, (chains, 1), labels, generator)
        log_partners = self._log_partners(labels, anchor)
        partner = random.categorical(log_partners, generator)[:, None]
        first, second = labels.gather(1, anchor), labels.gather(1, partner)
        is_split, union = first == second, (labels == first) | (labels == second)
        sides = torch.zeros_like(log_partners).scatter_(1, anchor, 1).scatter_(1, partner, -1)
        log_odds = self._grow_cut(union, sides, generator)

        is_free = union & (sides == 0)
        drawn = torch.where(is_free, random.bernoulli(log_odds, generator), sides > 0)
        moving = torch.where(is_split, drawn, labels == first)
        free_slot = slot_counts(labels, n).argmin(1, keepdim=True)
        proposed = torch.where(moving, torch.where(is_split, free_slot, second), labels)

        log_cut = (logsigmoid(log_odds.where(moving, -log_odds)) * is_free).sum(1, keepdim=True)
        log_hastings = (self._log_partners(proposed, anchor) - log_partners).gather(1, partner)
        log_hastings += torch.where(is_split, -log_cut, log_cut)
        return SplitMerge(proposed, is_split[:, 0], log_hastings[:, 0])

    def _log_partners(self, labels: Tensor, anchor: Tensor) -> Tensor:
        """(chain, n): half the mass is uniform in the anchor's cluster, half follows its links."""
        is_inside = labels == labels.gather(1, anchor)
        outside = self.affinity[anchor[:, 0]].sqrt()
        outside = (outside + outside.mean(1, keepdim=True)) * ~is_inside
        inside = is_inside.to(outside).scatter_(1, anchor, 0)
        return normalize(normalize(inside, p=1) + normalize(outside, p=1), p=1).log()

    def _grow_cut(self, union: Tensor, sides: Tensor, generator: Generator) -> Tensor:
        """The log odds (chain, n) of the first anchor's side.

        They depend on the union alone, so a merge can compute the probability of its reverse split.
        """
        inside = union.to(sides)
        degree = (inside @ self.affinity).clamp(min=_LEAST_AFFINITY)
        share = degree * inside
        share /= share.sum(1, keepdim=True)
        leaning, is_anchor = sides, sides != 0
        for _ in range(_CUT_ROUNDS):
            # The union's mean is subtracted, or the stronger side would take every vertex.
            field = leaning @ self.affinity / degree - (share * leaning).sum(1, keepdim=True)
            leaning = torch.where(is_anchor, sides, (_COUPLING * field).tanh() * inside)
        # A sharp split is likelier to be accepted, and a diffuse one makes a merge likelier.
        sharpness = _FACTOR_RANGE ** random.uniform((len(field), 1), field, generator)
        return field * _LEAST_FACTOR * sharpness


def unit_diagonal(matrix: Tensor) -> Tensor:
    spread = matrix.diagonal().rsqrt()
    return matrix * spread.outer(spread)

"""Gibbs moves of one vertex after another, with Ω integrated out.

A move changes one row of the centre C. The likelihood then changes through two Schur complements:
that of C, which has a closed form, and that of C + Q, where Q stands for the data. The inverse of
C + Q is kept, so taking a vertex out and putting it back are two rank-one updates, and all the
places where it could go are scored in between.

The vertices have to take turns. They are independent only given Ω, and a draw of Ω repeats the
partition that it was drawn under so faithfully that no vertex would move.
"""

from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.kernels.linalg import inverse_of
from torchfclust.kernels.partition_laws import PartitionLaw
from torchfclust.models.graph.wishart import (
    Scatter,
    WishartPrior,
    log_gamma_ratio,
    sum_by_slot,
)


class Scan(ABC):
    """A partition that changes in place. `take_out`, `score` and `put_in` are called in turn."""

    def __init__(self, prior: WishartPrior, inverse: Tensor) -> None:
        self.labels, self._inverse = prior.labels.clone(), inverse
        self._loadings, self._strengths = prior.loadings.clone(), prior.strengths.clone()
        self._one = torch.ones_like(prior.degrees)
        self.counts = self._by_slot(torch.ones_like(self._loadings))
        self._slot_strength = self._by_slot(prior.strengths)
        # How C_ii grows with the vertex's squared loading.
        self._growth = float(prior.form == "precision")
        # t' inverse t less that growth, for each slot's vector of loadings t.
        within = _times(inverse * prior.together, self._loadings)
        self._quadratic = self._by_slot(self._loadings * within) - self._growth

    def take_out(self, vertex: int) -> None:
        at = slice(vertex, vertex + 1)
        self._at, slot, loading = at, self.labels[:, at], self._loadings[:, at].clone()
        row = self._inverse[:, vertex]
        complement = row[:, at].reciprocal()
        regression = row * -complement
        self._update(regression, complement, sign=-1)
        self._loadings[:, at] = 0
        self.counts.scatter_add_(1, slot, -self._one)
        self._slot_strength.scatter_add_(1, slot, -self._strengths[:, at])
        self._isolate(vertex, slot, loading, regression, complement)

    def score(self, loadings: Tensor) -> Tensor:
        """For loadings (chain, j, 1), the log likelihood (chain, j, slot) up to a constant."""
        shared = (self._slot_strength / (1 + self._slot_strength) - self._growth)[:, None]
        self._log_of_center = torch.addcmul(
            self._one[..., None], loadings.square(), shared, value=-1
        ).log_()
        slope = torch.addcmul(2 * self._cross[:, None], loadings, self._quadratic[:, None])
        self._complements = torch.addcmul(self._base[:, None], loadings, slope, value=-1)
        return self._weigh(self._log_of_center, self._complements.log())

    def put_in(self, choice: Tensor, slot: Tensor, loading: Tensor, strength: Tensor) -> None:
        """All are (chain, 1), and `choice` indexes the flattened scores."""
        members = self.labels == slot
        regression = torch.addcmul(self._unloaded(members), loading, self._toward(members))
        regression[:, self._at] = -1
        self.labels[:, self._at], self._loadings[:, self._at] = slot, loading
        self._strengths[:, self._at] = strength
        self.counts.scatter_add_(1, slot, self._one)
        self._slot_strength.scatter_add_(1, slot, strength)
        self._update(regression, self._complements.flatten(1).gather(1, choice), sign=1)

    # With a loading of 0, the vertex has the complement `_base` (chain, slot or 1), and its
    # regression on the others has the product `_cross` (chain, slot) with each slot's loadings.
    _base: Tensor
    _cross: Tensor

    @abstractmethod
    def _isolate(
        self, vertex: int, slot: Tensor, loading: Tensor, regression: Tensor, complement: Tensor
    ) -> None:
        """Set `_base` and `_cross`, from what the vertex had in the slot that it has just left."""

    @abstractmethod
    def _unloaded(self, members: Tensor) -> Tensor:
        """The regression (chain, n) of the vertex, were it to join these with a loading of 0."""

    @abstractmethod
    def _weigh(self, log_of_center: Tensor, log_of_total: Tensor) -> Tensor:
        """The log likelihood, from the logs of the two complements (chain, j, slot)."""

    def _update(self, regression: Tensor, complement: Tensor, sign: int) -> None:
        direction = regression * complement.rsqrt()
        self._inverse.addcmul_(direction[:, :, None], direction[:, None], value=sign)
        along = self._by_slot(self._loadings * direction)
        self._quadratic.addcmul_(along, along, value=sign)

    def _toward(self, members: Tensor) -> Tensor:
        return _times(self._inverse, self._loadings * members)

    def _by_slot(self, values: Tensor) -> Tensor:
        return sum_by_slot(values, self.labels)


class WholeScan(Scan):
    """One Wishart holds all the vertices. Q is the scatter or, in the precision form, its inverse.

    Only the inverse of C + Q is ever needed, and that exists for a singular scatter too.
    """

    def __init__(self, prior: WishartPrior, scatter: Scatter) -> None:
        inverse = inverse_of(prior.factor(scatter))
        degrees = prior.degrees[..., None] + prior.labels.shape[1] - 1
        self._center_power, self._total_power = degrees / 2, (degrees + scatter.samples) / -2
        if prior.form == "precision":
            inverse = prior.center() @ inverse @ scatter.matrix / prior.unit
            inverse = (inverse + inverse.mT) / 2
            self._center_power = torch.full_like(degrees, scatter.samples / 2)
        super().__init__(prior, inverse)

    def _isolate(
        self, vertex: int, slot: Tensor, loading: Tensor, regression: Tensor, complement: Tensor
    ) -> None:
        self._regression = regression.addcmul_(loading, self._toward(self.labels == slot), value=-1)
        self._cross = self._by_slot(self._loadings * self._regression)
        slope = torch.addcmul(2 * self._cross, loading, self._quadratic).gather(1, slot)
        self._base = torch.addcmul(complement, loading, slope)

    def _unloaded(self, members: Tensor) -> Tensor:
        return self._regression

    def _weigh(self, log_of_center: Tensor, log_of_total: Tensor) -> Tensor:
        return log_of_total.mul_(self._total_power).addcmul_(log_of_center, self._center_power)


class BlockScan(Scan):
    """Each cluster has a Wishart of its own, whose degrees of freedom grow with its size."""

    def __init__(self, prior: WishartPrior, scatter: Scatter) -> None:
        factor = prior.factor(scatter)
        super().__init__(prior, inverse_of(factor))
        self._scatter, self._samples = scatter.matrix / prior.unit, scatter.samples
        self._degrees = prior.degrees
        self._log_shrinkage = self._by_slot(prior.log_shrinkage(factor))

    def put_in(self, choice: Tensor, slot: Tensor, loading: Tensor, strength: Tensor) -> None:
        super().put_in(choice, slot, loading, strength)
        log_of_center, complement = (
            table.flatten(1).gather(1, choice) for table in (self._log_of_center, self._complements)
        )
        self._log_shrinkage.scatter_add_(1, slot, log_of_center - complement.log())

    def _isolate(
        self, vertex: int, slot: Tensor, loading: Tensor, regression: Tensor, complement: Tensor
    ) -> None:
        rest = self._slot_strength.gather(1, slot)
        of_center = 1 - loading.square() * rest / (1 + rest)
        self._log_shrinkage.scatter_add_(1, slot, (complement / of_center).log())
        products = self._scatter[:, vertex]
        self._regression = _times(self._inverse, products)
        self._cross = self._by_slot(self._loadings * self._regression)
        self._base = 1 + products[:, self._at] - self._by_slot(products * self._regression)

    def _unloaded(self, members: Tensor) -> Tensor:
        return self._regression * members

    def _weigh(self, log_of_center: Tensor, log_of_total: Tensor) -> Tensor:
        degrees = self._degrees + self.counts
        growth = log_gamma_ratio(degrees, self._samples) + self._log_shrinkage / 2
        fit = torch.addcmul(growth[:, None], log_of_center - log_of_total, degrees[:, None] / 2)
        return fit.sub_(log_of_total, alpha=self._samples / 2)


def start_scan(prior: WishartPrior, scatter: Scatter) -> Scan:
    return (BlockScan if prior.form == "blocks" else WholeScan)(prior, scatter)


def move_vertices(
    prior: WishartPrior,
    scatter: Scatter,
    law: PartitionLaw,
    candidates: Tensor,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """The first i vertices each draw a cluster, and one of their candidate weights (chain, i, j).

    Returns the labels (chain, n) and those vertices' weights (chain, i).
    """
    scan, n = start_scan(prior, scatter), prior.labels.shape[1]
    loadings, strengths = (x.view_as(candidates) for x in prior.loadings_of(candidates.flatten(1)))
    # Column k is for k other clusters: the weight of a new one, shared among the empty slots.
    empty = n - torch.arange(1, n, dtype=candidates.dtype, device=candidates.device)
    opening = pad(law.log_count_weights(scan.counts)[:, :n].diff() - empty.log(), (1, 0))
    chosen = []
    for vertex, (loading, strength) in enumerate(
        zip(loadings.unbind(1), strengths.unbind(1), strict=True)
    ):
        scan.take_out(vertex)
        occupied = scan.counts > 0
        new = opening.gather(1, occupied.sum(1, keepdim=True))
        log_prior = torch.where(occupied, (scan.counts.clamp(min=1) - law.discount).log_(), new)
        log_posterior = scan.score(loading[..., None]).add_(log_prior[:, None])
        choice = random.categorical(log_posterior.flatten(1), generator)[:, None]
        which = choice // n
        scan.put_in(choice, choice % n, loading.gather(1, which), strength.gather(1, which))
        chosen.append(which)
    return scan.labels, candidates.gather(2, torch.stack(chosen, 1))[..., 0]


def _times(symmetric: Tensor, vector: Tensor) -> Tensor:
    return torch.bmm(vector[:, None], symmetric)[:, 0]

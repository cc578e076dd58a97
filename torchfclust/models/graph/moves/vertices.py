"""Gibbs moves of one vertex after another, with Ω integrated out.

A move changes one row of the centre C. The likelihood then changes through two Schur complements:
that of C, which has a closed form, and that of C + Q, where Q stands for the data. The inverse of
C + Q is kept, so taking a vertex out and putting it back are two rank-one updates, and all the
places where it could go are scored in between. Its products with each slot's loadings are stored
as further rows, so that a move reads only a few rows.

The vertices must move one at a time. They are independent given Ω, but a draw of Ω fits the
partition that it was drawn under so closely that no vertex would then move.
"""

from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.kernels.devices import reads_are_free
from torchfclust.kernels.linalg import inverse_of
from torchfclust.kernels.partition_priors.exchangeable import PartitionPrior
from torchfclust.models.graph.moves.low_rank import UpdatedMatrix
from torchfclust.models.graph.wishart import Scatter, WishartPrior, log_gamma_ratio


class Scan(ABC):
    """A partition that changes in place. `take_out`, `score` and `put_in` are called in turn."""

    def __init__(self, prior: WishartPrior, inverse: Tensor, slots: int) -> None:
        self.labels, (chains, n) = prior.labels.clone(), prior.labels.shape
        self._n, self._no_slots = n, inverse.new_zeros(chains, slots)
        self._loadings, self._strengths = prior.loadings.clone(), prior.strengths.clone()
        self._one = torch.ones_like(prior.degrees)
        self.counts = self._by_slot(torch.ones_like(self._loadings))
        self._slot_strength = self._by_slot(prior.strengths)
        # How C_ii grows with the vertex's squared loading.
        self._growth = float(prior.form == "precision")
        # Row n + k is t' inverse, for slot k's vector of loadings t.
        table = pad(inverse, (0, 0, 0, slots))
        rows = (n + self.labels)[..., None].expand_as(inverse)
        table.scatter_add_(1, rows, inverse.mul_(self._loadings[..., None]))
        self._table = UpdatedMatrix(table)
        # t' inverse t, less that growth.
        within = table.gather(1, n + self.labels[:, None])[:, 0]
        self._quadratic = self._by_slot(self._loadings * within) - self._growth

    def take_out(self, vertex: int) -> None:
        at = slice(vertex, vertex + 1)
        self._at, slot, loading = at, self.labels[:, at], self._loadings[:, at].clone()
        row = self._table.row(vertex)
        complement = row[:, at].reciprocal()
        regression = row * -complement
        self._update(regression, complement, sign=-1)
        self._loadings[:, at].zero_()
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
        regression = torch.addcmul(self._unloaded(slot), loading, self._toward(slot))
        regression[:, self._at].fill_(-1)
        self.labels[:, self._at], self._loadings[:, self._at] = slot, loading
        self._strengths[:, self._at] = strength
        self.counts.scatter_add_(1, slot, self._one)
        self._slot_strength.scatter_add_(1, slot, strength)
        self._update(regression, self._complements.flatten(1).gather(1, choice), sign=1)

    # With a loading of 0, the vertex has the Schur complement `_base` (chain, slot or 1), and its
    # regression on the others has the product `_cross` (chain, slot) with each slot's loadings.
    _base: Tensor
    _cross: Tensor

    @abstractmethod
    def _isolate(
        self, vertex: int, slot: Tensor, loading: Tensor, regression: Tensor, complement: Tensor
    ) -> None:
        """Set `_base` and `_cross`, from what the vertex had in the slot that it has just left."""

    @abstractmethod
    def _unloaded(self, slot: Tensor) -> Tensor:
        """The regression (chain, n) of the vertex, were it to join a slot with a loading of 0."""

    @abstractmethod
    def _weigh(self, log_of_center: Tensor, log_of_total: Tensor) -> Tensor:
        """The log likelihood, from the logs of the two complements (chain, j, slot)."""

    def _update(self, regression: Tensor, complement: Tensor, sign: int) -> None:
        direction = regression * complement.rsqrt()
        along = self._by_slot(self._loadings * direction)
        self._table.add(torch.cat([direction, along], 1), direction if sign > 0 else -direction)
        self._quadratic.addcmul_(along, along, value=sign)

    def _toward(self, slot: Tensor) -> Tensor:
        return self._table.row(self._n + slot)

    def _by_slot(self, values: Tensor) -> Tensor:
        return self._no_slots.scatter_add(1, self.labels, values)


class WholeScan(Scan):
    """One Wishart holds all the vertices. Q is the scatter or, in the precision form, its inverse.

    Only the inverse of C + Q is ever needed, and that exists for a singular scatter too.
    """

    def __init__(self, prior: WishartPrior, scatter: Scatter, slots: int) -> None:
        inverse = inverse_of(prior.factor(scatter))
        degrees = prior.degrees[..., None] + prior.labels.shape[1] - 1
        self._center_power, self._total_power = degrees / 2, (degrees + scatter.samples) / -2
        if prior.form == "precision":
            inverse = prior.center() @ inverse @ scatter.matrix / prior.unit
            inverse = (inverse + inverse.mT) / 2
            self._center_power = torch.full_like(degrees, scatter.samples / 2)
        super().__init__(prior, inverse, slots)

    def _isolate(
        self, vertex: int, slot: Tensor, loading: Tensor, regression: Tensor, complement: Tensor
    ) -> None:
        self._regression = regression.addcmul_(loading, self._toward(slot), value=-1)
        self._cross = self._by_slot(self._loadings * self._regression)
        slope = torch.addcmul(2 * self._cross, loading, self._quadratic).gather(1, slot)
        self._base = torch.addcmul(complement, loading, slope)

    def _unloaded(self, slot: Tensor) -> Tensor:
        return self._regression

    def _weigh(self, log_of_center: Tensor, log_of_total: Tensor) -> Tensor:
        return log_of_total.mul_(self._total_power).addcmul_(log_of_center, self._center_power)


class BlockScan(Scan):
    """Each cluster has a Wishart of its own, whose degrees of freedom grow with its size."""

    def __init__(self, prior: WishartPrior, scatter: Scatter, slots: int) -> None:
        factor = prior.factor(scatter)
        super().__init__(prior, inverse_of(factor), slots)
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
        self._regression = self._table.times(products)
        self._cross = self._by_slot(self._loadings * self._regression)
        self._base = 1 + products[:, self._at] - self._by_slot(products * self._regression)

    def _unloaded(self, slot: Tensor) -> Tensor:
        return self._regression * (self.labels == slot)

    def _weigh(self, log_of_center: Tensor, log_of_total: Tensor) -> Tensor:
        degrees = self._degrees + self.counts
        growth = log_gamma_ratio(degrees, self._samples) + self._log_shrinkage / 2
        fit = torch.addcmul(growth[:, None], log_of_center - log_of_total, degrees[:, None] / 2)
        return fit.sub_(log_of_total, alpha=self._samples / 2)


def start_scan(prior: WishartPrior, scatter: Scatter, slots: int | None = None) -> Scan:
    """By default there are as many slots as vertices."""
    kind = BlockScan if prior.form == "blocks" else WholeScan
    return kind(prior, scatter, slots or prior.labels.shape[1])


def move_vertices(
    prior: WishartPrior,
    scatter: Scatter,
    partition_prior: PartitionPrior,
    candidates: Tensor,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """The first i vertices each draw a cluster, and one of their candidate weights (chain, i, j).

    Returns the labels (chain, n) and those vertices' weights (chain, i).
    """
    slots = prior.labels.shape[1]
    if reads_are_free(prior.labels):
        # The empty slots are all alike, and each move can fill only one.
        slots = min(slots, int(prior.labels.max()) + 1 + candidates.shape[1])
    scan = start_scan(prior, scatter, slots)
    loadings, strengths = (x.view_as(candidates) for x in prior.loadings_of(candidates.flatten(1)))
    # Column k is for k other clusters: the weight of a new one, shared among the empty slots.
    empty = slots - torch.arange(1, slots, dtype=candidates.dtype, device=candidates.device)
    by_count = partition_prior.log_count_weights(scan.counts)[:, :slots]
    opening = pad(by_count.diff() - empty.log(), (1, 0))
    discount, chosen = partition_prior.discount, []
    for vertex in range(candidates.shape[1]):
        loading, strength = loadings[:, vertex], strengths[:, vertex]
        scan.take_out(vertex)
        occupied = scan.counts > 0
        new = opening.gather(1, occupied.sum(1, keepdim=True))
        log_prior = (scan.counts.clamp(min=1) - discount).log_().where(occupied, new)
        log_posterior = scan.score(loading[..., None]).add_(log_prior[:, None])
        choice = random.categorical(log_posterior.flatten(1), generator)[:, None]
        which = choice // slots
        scan.put_in(choice, choice % slots, loading.gather(1, which), strength.gather(1, which))
        chosen.append(which)
    return scan.labels, candidates.gather(2, torch.stack(chosen, 1))[..., 0]

"""Expected loss in a form that is cheap to update while a partition is searched for.

With φ(x) = x log x for variation of information and φ(x) = x² for Binder's loss, the expected loss
of a partition is, up to a positive factor and a constant,

    Σ_cluster φ(size of cluster) − 2 E_draw Σ_cluster Σ_slot φ(curves in both cluster and slot).

Curves that share a slot in every draw move together, as one *unit*: the loss is concave in how
many of them move, so parting them never helps unless the number of clusters is imposed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from torchfclust.posterior.label_arrays import first_members, incidence, number_blocks, without_gaps
from torchfclust.posterior.partitions import Loss


class Objective:
    """The distinct draws among (draw, n) labels, and the units into which they cut the curves.

    `loose` curves of each unit are left as units of their own, to fill an imposed number of
    clusters. Units are in order of size and draws in order of frequency, commonest first.

    Attributes:
        blocks: (draw, unit) block numbers.
        members: (unit, block), 1 where the unit is in the block.
        block_units: (block,) numbers of units.
        block_weight: (block,) twice the probability of the block's draw.
        unit_size: (unit,) numbers of curves.
        unit_of_curve: (n,).
        curve_of_unit: (unit,) one curve of each.
        phi: (n + 1,) values of φ.
        is_bilinear: whether `joining` is proportional to each of its sizes.
        most_clusters: no move that opens a cluster is taken past this many.
        tolerance: a change of cost below this is rounding error.
    """

    def __init__(
        self, draws: np.ndarray, loss: Loss, loose: int = 0, most_clusters: int | None = None
    ) -> None:
        self.is_bilinear = loss == "binder"
        self.most_clusters = most_clusters or draws.shape[1]
        labels = first_members(draws)
        _, distinct, repeats = np.unique(_row_ids(labels), return_index=True, return_counts=True)
        commonest = np.lexsort((distinct, -repeats))
        labels, repeats = labels[distinct[commonest]], repeats[commonest]

        self.curve_of_unit, self.unit_of_curve, self.unit_size = _find_units(labels, loose)
        self.blocks = number_blocks(labels[:, self.curve_of_unit])
        self.members = incidence(self.blocks)
        self.block_units = self.members.sum(axis=0)
        blocks_per_draw = np.diff(self.blocks.max(axis=1), prepend=-1)
        self.block_weight = np.repeat(2 * repeats / len(draws), blocks_per_draw)

        sizes = np.arange(draws.shape[1] + 1.0)
        self.phi = sizes * (np.log(sizes.clip(min=1)) if loss == "vi" else sizes)
        self.tolerance = 1e-12 * self.phi[-1]

    def joining(self, one: np.ndarray, other: np.ndarray | int) -> np.ndarray:
        """φ(one + other) − φ(one) − φ(other), for sizes of any shape."""
        if self.is_bilinear:
            return 2.0 * one * other
        # Sums past n arise only for a unit joining its own cluster, which callers discard.
        return self.phi.take(one + other, mode="clip") - self.phi[one] - self.phi[other]

    def candidate(self, labels: np.ndarray) -> "Candidate":
        """Score (unit,) labels from scratch."""
        clusters = without_gaps(labels)
        units = np.arange(len(clusters))
        return Candidate(self, clusters, self.tally(units, clusters, clusters.max() + 1))

    def tally(self, units: np.ndarray, clusters: np.ndarray, k: int) -> csr_array:
        """The (k, block) counts of curves that some units add to their respective clusters."""
        index = self.members.indices.dtype  # a wider type would make SciPy copy `members`
        where = clusters.astype(index), units.astype(index)
        placed = csr_array((self.unit_size[units], where), shape=(k, len(self.unit_size)))
        counts = placed @ self.members
        counts.data = counts.data.astype(np.int32)
        return counts


@dataclass(frozen=True, eq=False)
class Candidate:
    """A partition as (unit,) cluster numbers without gaps, with its (k, block) table of counts."""

    objective: Objective
    clusters: np.ndarray
    table: csr_array

    @property
    def k(self) -> int:
        return self.table.shape[0]

    @property
    def spare_clusters(self) -> int:
        """How many more clusters may be opened."""
        return max(self.objective.most_clusters - self.k, 0)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The (k,) numbers of curves."""
        return np.bincount(self.clusters, self.objective.unit_size).astype(np.int64)

    @cached_property
    def by_block(self) -> csr_array:
        """The table as (block, k)."""
        return self.table.T.tocsr()

    @cached_property
    def cost(self) -> float:
        """The expected loss, up to a positive factor and a constant."""
        phi, weight = self.objective.phi, self.objective.block_weight
        return float(phi[self.sizes].sum() - weight[self.table.indices] @ phi[self.table.data])

    @cached_property
    def work(self) -> int:
        """Roughly how many operations it takes to price the moves from here."""
        cells_met = self.objective.block_units[self.table.indices].sum()
        return int(4 * self.objective.blocks.size + cells_met + 32 * self.table.nnz)

    def beats(self, other: "Candidate") -> bool:
        return self.cost < other.cost - self.objective.tolerance

    def moved(self, units: np.ndarray, targets: np.ndarray) -> "Candidate":
        """Send units to their respective targets; a target of k or more opens a cluster."""
        labels = self.clusters.copy()
        labels[units] = targets
        if 3 * len(units) > len(labels):
            return self.objective.candidate(labels)
        k = max(self.k, labels.max() + 1)
        table = self.table.copy()
        table.resize(k, table.shape[1])
        arriving = self.objective.tally(units, targets, k)
        leaving = self.objective.tally(units, self.clusters[units], k)
        occupied, clusters = np.flatnonzero(np.bincount(labels)), without_gaps(labels)
        return Candidate(self.objective, clusters, (table + (arriving - leaving))[occupied])


def _row_ids(rows: np.ndarray) -> np.ndarray:
    """A number for each row, the same for equal rows. Hashing them is faster than sorting."""
    as_bytes = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    return pd.factorize(as_bytes.astype(object))[0]


def _find_units(draws: np.ndarray, loose: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From (draw, n) labels: a curve of each unit, the unit of each curve, and the units' sizes."""
    history = _row_ids(draws.T)
    order, repeats = np.argsort(history, kind="stable"), np.bincount(history)
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - np.repeat(repeats.cumsum() - repeats, repeats)
    keys = history * (loose + 1) + place.clip(max=loose)
    _, first, unit, size = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    smallest = np.lexsort((first, size))
    return first[smallest], smallest.argsort()[unit], size[smallest]

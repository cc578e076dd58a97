"""What the fused sweep needs to know about a kind of cluster."""

from typing import Protocol

from torchfclust.kernels.fused.jit import Floats
from torchfclust.kernels.fused.mixture.lanes import Lanes


class Family(Protocol):
    """A conjugate likelihood, as a NamedTuple of its prior, its state and one thread's scratch.

    As in the tensor kernels, a cluster's statistics are the sum of its curves' features, and the
    last is the count. Here each curve enters with a weight, the power of its likelihood.
    `features` is (n, feature), `statistics` is (slot, feature), and `sizes` is (slot,) with 0 for
    an empty slot. A `row` is one replica of one chain, and `data_set` says which data it sees.
    """

    def load(self, row: int, data_set: int, features: Floats) -> None:
        """Load a row's hyperparameters, and write the features of its curves with gaps."""

    def log_likelihood(self, statistics: Floats, sizes: Floats) -> float:
        """The log likelihood of the partition, with the atoms integrated out."""

    def begin_gibbs(self, statistics: Floats, sizes: Floats) -> None:
        """Draw what the clusters share, if the labels' draws hold it fixed."""

    def refresh(self, slot: int, statistics: Floats, power: float) -> None:
        """Bring a slot's `score` up to date with its statistics."""

    def update(
        self,
        slot: int,
        statistics: Floats,
        features: Floats,
        curve: int,
        weight: float,
        power: float,
    ) -> None:
        """`refresh`, when the only change is that a curve was added with this weight."""

    def gather(self, features: Floats, first: int, past: int) -> None:
        """Load the block of curves that `score` is for, one in each lane."""

    def score(self, slot: int, is_member: Lanes) -> Lanes:
        """Each curve's log predictive given the slot's other curves, up to a constant that all the
        slots share. `is_member` is 1 for curves in this slot, and 0 for the rest."""

    def fit_part(self, slot: int, statistics: Floats, power: float) -> None:
        """Fit one part of a proposed split. The fit must not use what `log_marginal` sums out."""

    def score_part(self, slot: int, features: Floats, curve: int) -> float:
        """A new member's log predictive under that fit. It only shapes the proposal."""

    def weigh(self, slot: int, statistics: Floats, evidence: Floats, is_proposed: bool) -> None:
        """Write a cluster's row of `evidence` (slot, e), as `ClusterFamily` defines it."""

    def log_marginal(self, total: Floats) -> float:
        """The partition's log marginal likelihood, from the clusters' summed evidence (e,)."""

    def draw_hyperparameters(
        self, row: int, statistics: Floats, sizes: Floats, total: Floats
    ) -> None:
        """Draw a row's hyperparameters, given the partition and its summed evidence."""

    def draw_atom(self, slot: int, statistics: Floats) -> None:
        """Draw a cluster's parameters from their posterior, or an empty slot's from the prior."""

    def log_observed(self, slot: int, data_set: int, gappy: int) -> float:
        """The log density of the observed part of a curve with gaps, given the slot's atom."""

    def impute(self, slot: int, data_set: int, gappy: int, row: int) -> None:
        """Draw the missing part of that curve."""

    def trace(
        self, row: int, data_set: int, statistics: Floats, sizes: Floats, out: Floats
    ) -> None:
        """Write to `out` the terms of the log posterior other than the likelihood and the prior on
        partitions, as one number, and then the family's own traced quantities."""

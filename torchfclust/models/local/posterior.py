"""The object that `fit` returns for a model whose curves tie coefficient by coefficient."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from scipy.spatial.distance import squareform
from torch import Tensor

from torchfclust import random
from torchfclust.checks import fraction, whole_number
from torchfclust.data import Data
from torchfclust.errors import InputError
from torchfclust.interface import Model, State
from torchfclust.models.local import tree
from torchfclust.models.local.sampler import LocalSampler
from torchfclust.posterior.estimate.membership import membership
from torchfclust.posterior.estimate.search import point_estimate
from torchfclust.posterior.partitions import Loss, adjusted_rand, by_size
from torchfclust.posterior.prediction import bands
from torchfclust.posterior.result import Posterior
from torchfclust.posterior.samples import Samples


class Ties(NamedTuple):
    """The draws and running means of one chain group: the chains that share a concentration.

    Attributes:
        samples: whose "labels" are each draw's own tree, as merges (chain, draw, n − 1, 2).
        means: "similarity" (level, pair), and what the sampler averages.
    """

    samples: Samples
    means: State


class LocalPosterior(Posterior):
    """The posterior of a `LocalFeatureMixture`: a similarity, a tree on it, and a cut of the tree.

    A draw's labels are its own tree, cut into as many clusters as `labels` has. Membership, the
    credible ball and the chains' agreement come from those.

    Attributes:
        concentration: the fixed value that these results are for, or None if it is learned.
        tree: (n − 1, 4) Ward's tree, as a SciPy linkage matrix.
    """

    _sampler: LocalSampler
    _why_not_likeliest = "the clusters are branches of one tree"

    def __init__(
        self,
        curves: Data,
        model: Model,
        reason: str | None,
        teams: dict[float | None, Ties],
        sampler: LocalSampler,
        concentration: float | None,
    ) -> None:
        self.concentration, self._by_group = concentration, teams
        self._ties = teams[concentration]
        sizes = sampler.levels.bincount().float()
        self._overall = (sizes / sizes.sum()) @ self._ties.means["similarity"]
        self.tree = tree.ward(self._overall)
        self._cut_at = getattr(model, "n_clusters", None) or tree.default_n_clusters(
            self._overall, self.tree, len(sampler.levels)
        )
        samples = self._ties.samples
        samples = replace(samples, labels=tree.cut(samples.labels, self._cut_at))
        super().__init__(curves, model, reason, samples, sampler)

    @cached_property
    def by_concentration(self) -> dict[float | None, "LocalPosterior"]:
        """The results for each of the run's concentrations, these among them."""
        run = self.curves, self.model, self.reason, self._by_group, self._sampler
        return {
            value: self if value == self.concentration else LocalPosterior(*run, value)
            for value in self._by_group
        }

    @cached_property
    def labels(self) -> Tensor:
        """(n,) the tree's cut at the model's `n_clusters`, or else where its height grows most."""
        return self.cut(self._cut_at)

    def cut(self, n_clusters: int) -> Tensor:
        """(n,) the tree cut into exactly so many clusters; 0 is the largest."""
        return by_size(tree.cut(self.tree[:, :2], self._checked(n_clusters)))

    def partition(self, loss: Loss = "vi", n_clusters: int | None = None) -> Tensor:
        """(n,) the partition with the least expected loss against the draws' own cuts."""
        wanted = self._cut_at if n_clusters is None else self._checked(n_clusters)
        return point_estimate(tree.cut(self._ties.samples.labels, wanted), loss, n_clusters)

    def membership(self, labels: Any = None) -> Tensor:
        """(n, cluster) against the draws' trees, cut into as many clusters as `labels` has."""
        partition = self._or_own(labels)
        return membership(partition, tree.cut(self._ties.samples.labels, int(partition.max()) + 1))

    def similarity(self, rows: Any = None, level: int | None = None) -> Tensor:
        """(n, n) the expected share of coefficients on which two curves tie, or that of some rows.

        Args:
            level: count only this level's coefficients; 0 is the coarsest.
        """
        by_level = self._ties.means["similarity"]
        if level is not None and whole_number("level", level, 0) >= len(by_level):
            raise InputError(f"level must be below the curves' {len(by_level)} levels, not {level}")
        pairs = self._overall if level is None else by_level[level]
        square = torch.from_numpy(squareform(pairs.numpy())).clamp_(0, 1).fill_diagonal_(1)
        if rows is None:
            return square
        chosen = self._rows(rows)
        return square[chosen[:, None], chosen]

    def shared_features(self, first: int, second: int) -> Tensor:
        """(coefficient,) the probability that two curves, by row, tie on each coefficient.

        `estimates` has each coefficient's "level" and "span".
        """
        pair = self._rows([first, second])
        codes = [
            self._sampler.tie_codes(state | {"labels": state["labels"][..., pair]})
            for state in self._samples.states
        ]
        return torch.eq(*torch.cat(codes).unbind(-1)).float().mean(0)

    @cached_property
    def estimates(self) -> dict[str, Tensor]:
        """For each detail coefficient, the quantities that docs/local-features.md lists."""
        means = self._ties.means
        own = {name: mean for name, mean in means.items() if name not in ("similarity", "signal")}
        return own | {"level": self._sampler.levels, "span": self._sampler.spans}

    def denoised(self) -> Tensor:
        return self._ties.means["signal"].clone()

    def imputed(self) -> Tensor:
        values = self.curves.values
        return torch.where(values.isnan(), self._ties.means["signal"], values)

    def cluster_curves(self, level: float = 0.95, labels: Any = None) -> bands.ClusterCurves:
        """The mean of each cluster's denoised curves, and a band that holds its noisy ones."""
        partition, level = self._or_own(labels), fraction("level", level)
        samples, sizes, generator = self._samples, partition.bincount(), random.seeded(0)
        by_cluster, first = partition.argsort(stable=True), sizes.cumsum(0) - sizes
        k, m = len(sizes), len(self.curves.grid)
        wanted = bands.curves_to_draw(k * m)
        repeats = math.ceil(wanted / (len(samples.states) * len(samples.labels)))
        means, new_curves = [], []
        for signal, noise in map(self._sampler.signal, samples.some_states(wanted)):
            total = signal.new_zeros(len(signal), k, m).index_add_(1, partition, signal)
            means.append(total / sizes[:, None])
            # A cluster has no parameters, so a new curve is a random member with new noise.
            place = random.integers(2**62, (repeats, k), sizes, generator) % sizes
            members = signal[:, by_cluster[first + place]]
            members += noise.view(-1, 1, 1, 1) * random.normal(members.shape, members, generator)
            new_curves.append(members.flatten(0, 1))
        return bands.summarize(torch.cat(means).numpy(), torch.cat(new_curves).numpy(), level)

    def n_clusters_distribution(self) -> dict[int, float]:
        raise InputError(
            "a tree's number of clusters is chosen, not drawn; estimates['distinct'] has the "
            "number of values that each coefficient takes"
        )

    def _has_converged(self) -> bool:
        return all(each.diagnostics.converged for each in self.by_concentration.values())

    def _own_summary(self) -> dict[str, Any]:
        rows = [
            {
                "concentration": value,
                "chains": len(each.traces["n_clusters"]),
                "n_clusters": each.n_clusters,
                "distinct": float(each.estimates["distinct"].mean()),
                "similarity": float(each.traces["similarity"].mean()),
                "ari": float(adjusted_rand(self.labels, each.cut(self.n_clusters))),
                "converged": each.diagnostics.converged,
            }
            for value, each in self.by_concentration.items()
        ]
        return {"by_concentration": rows}

    def _doubt(self) -> str:
        at = "" if self.concentration is None else f"at concentration {self.concentration:g}, "
        text = f"{at}two curves tie on {self._overall.mean():.0%} of their coefficients on average."
        return text.capitalize()

    def _checked(self, n_clusters: int) -> int:
        if whole_number("n_clusters", n_clusters, 1) > len(self.curves):
            raise InputError(f"n_clusters is {n_clusters}, with only {len(self.curves)} curves")
        return int(n_clusters)

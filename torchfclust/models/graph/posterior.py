"""The object that `fit` returns for a model whose curves are the vertices of a graph."""

import textwrap
from functools import cached_property
from typing import Any, Literal

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import normalize

from torchfclust.checks import fraction, one_of, positive_number, whole_number
from torchfclust.interface import State
from torchfclust.models.graph.cuts import GraphCut, find_cuts
from torchfclust.models.graph.links import unit_diagonal
from torchfclust.models.graph.sampler import GraphSampler
from torchfclust.posterior.label_arrays import spread
from torchfclust.posterior.prediction.bands import ClusterCurves
from torchfclust.posterior.result import Posterior

_COMPONENTS = 3
# Reading a state inverts an n × n matrix.
_STATES = 256
_FAINTEST_LINK = 1e-9
_SURE = 0.9


class GraphPosterior(Posterior):
    """The posterior of a `GraphPartition`: clusters of variables, and the graph between them."""

    _sampler: GraphSampler
    _why_not_likeliest = "a variable joins only those that it is with in most draws"

    @cached_property
    def labels(self) -> Tensor:
        """(n,) `partition("binder")`, in which a variable with no likely module stands alone."""
        return self.partition("binder")

    @property
    def form(self) -> str:
        """The form of the prior: the model's, or else the one that was chosen from the data."""
        return self._sampler.form

    def precision(self) -> Tensor:
        """(n, n) the posterior mean of the precision matrix, in the data's units."""
        return self.estimates["precision"].clone()

    def partial_correlations(self) -> Tensor:
        """(n, n) of each two variables given all the others, under `precision()`."""
        return _partial_correlations(self.estimates["precision"])

    @cached_property
    def estimates(self) -> dict[str, Tensor]:
        """ "precision", and "scores" (n, 3): the principal components of the links' sizes."""
        own = self._sampler.estimates(self._states())
        return own | {"scores": _principal_scores(_partial_correlations(own["precision"]).abs())}

    def cuts(
        self,
        loss: Literal["interaction", "ratio"] = "interaction",
        starts: int = 32,
        scale: float | None = None,
    ) -> list[GraphCut]:
        """The distinct optima of a greedy search for the cut with the least loss, best first.

        Args:
            loss: "interaction" keeps strong links together whatever their sign. "ratio" keeps
                together those of the sign that `form` expects, and parts the others.
            starts: the first is the thesis's; half of the others are draws, and half one cluster.
            scale: g. A larger one makes more clusters. By default g / (1 + g), the link that a
                cluster must have on average, is the mean size of all the links.
        """
        one_of("loss", loss, ("interaction", "ratio"))
        others = whole_number("starts", starts, 1) - 1
        links, n = self.partial_correlations(), len(self.curves)
        if scale is None:
            mean = max(float(links.triu(1).abs().sum()) / (n * (n - 1) / 2), _FAINTEST_LINK)
            scale = mean / (1 - mean)
        draws = self._samples.labels.flatten(0, 1)
        first = torch.zeros(others, n, dtype=torch.long)
        drawn = draws[spread(len(draws), others // 2)]
        first[: len(drawn)] = drawn
        sign = -1 if self.form == "precision" else 1
        links = links.abs() if loss == "interaction" else links * sign
        return find_cuts(links, positive_number("scale", scale), first)

    def cluster_curves(self, level: float = 0.95, labels: Any = None) -> ClusterCurves:
        """The mean of each cluster's variables, with Student's bands, given the partition.

        A variable that runs against most of its cluster is first mirrored about its own mean.
        """
        partition, level = self._or_own(labels), fraction("level", level)
        values, clusters = self.imputed(), range(int(partition.max()) + 1)
        parts = [_mean_and_margins(_aligned(values[partition == k]), level) for k in clusters]
        mean, inner, outer = (torch.stack(each) for each in zip(*parts, strict=True))
        return ClusterCurves(mean, mean - inner, mean + inner, mean - outer, mean + outer, level)

    def __str__(self) -> str:
        sizes, own = self.labels.bincount(), self.membership().gather(1, self.labels[:, None])
        places = (
            f"Under the {self.form} form, {int((sizes == 1).sum()):,} of the {len(own):,} "
            f"variables stand alone, and {int((own < _SURE).sum()):,} are less than {_SURE:.0%} "
            "sure of their place."
        )
        return f"{super().__str__()}\n{textwrap.fill(places, 100)}"

    def _states(self) -> list[State]:
        return list(self._samples.some_states(_STATES))


def _partial_correlations(precision: Tensor) -> Tensor:
    return (-unit_diagonal(precision)).fill_diagonal_(1)


def _aligned(values: Tensor) -> Tensor:
    """Rows (i, p), some mirrored, so that all follow their first principal component."""
    center = values.mean(1, keepdim=True)
    loadings = torch.linalg.svd(normalize(values - center, eps=0), full_matrices=False).U[:, :1]
    follows_first = loadings * loadings[0] >= 0
    is_kept = follows_first if 2 * follows_first.sum() >= len(values) else ~follows_first
    return torch.where(is_kept, values, 2 * center - values)


def _mean_and_margins(values: Tensor, level: float) -> tuple[Tensor, Tensor, Tensor]:
    """Of rows (i, p): their mean, its margin, and that of one more row. One row has no margins."""
    count, freedom = len(values), max(len(values) - 1, 1)
    spread = values.std(0, correction=count - freedom) * stdtrit(freedom, (1 + level) / 2)
    return values.mean(0), spread / count**0.5, spread * (1 + 1 / count) ** 0.5


def _principal_scores(products: Tensor) -> Tensor:
    """Of n points, given their inner products (n, n)."""
    centered = products - products.mean(0) - products.mean(1, keepdim=True) + products.mean()
    variances, directions = torch.linalg.eigh(centered)
    return (directions * variances.clamp(min=0).sqrt()).flip(1)[:, :_COMPONENTS]

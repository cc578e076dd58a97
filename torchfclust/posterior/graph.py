"""The object that `fit` returns for a model whose curves are the vertices of a graph."""

from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from torchfclust.checks import one_of, positive_number, whole_number
from torchfclust.models.base import State
from torchfclust.models.precisions import PrecisionSampler, partial_correlations
from torchfclust.posterior.graph_cuts import GraphCut, find_cuts
from torchfclust.posterior.label_arrays import spread
from torchfclust.posterior.result import Posterior

_COMPONENTS = 3
# Reading a state inverts an n × n matrix.
_STATES = 256
_FAINTEST_LINK = 1e-9


class GraphPosterior(Posterior):
    """The posterior of a `GraphPartition`: clusters of variables, and the graph between them."""

    _sampler: PrecisionSampler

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
        return partial_correlations(self.estimates["precision"])

    @cached_property
    def estimates(self) -> dict[str, Tensor]:
        """ "precision", and "scores" (n, 3): the principal components of the links' sizes."""
        own = self._sampler.estimates(self._states())
        return own | {"scores": _principal_scores(partial_correlations(own["precision"]).abs())}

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
        links = links.abs() if loss == "interaction" else links * self._sampler.link_sign
        return find_cuts(links, positive_number("scale", scale), first)

    def __str__(self) -> str:
        return f"{super().__str__()}\nThe prior has the {self.form} form."

    def _states(self) -> list[State]:
        return list(self._samples.some_states(_STATES))


def _principal_scores(products: Tensor) -> Tensor:
    """Of n points, given their inner products (n, n)."""
    centered = products - products.mean(0) - products.mean(1, keepdim=True) + products.mean()
    variances, directions = torch.linalg.eigh(centered)
    return (directions * variances.clamp(min=0).sqrt()).flip(1)[:, :_COMPONENTS]

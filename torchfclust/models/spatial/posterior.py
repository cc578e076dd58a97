"""The object that `fit` returns for a model whose clusters are regions of a map."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfclust import random
from torchfclust.checks import fraction
from torchfclust.data import Curves, as_curves
from torchfclust.errors import InputError
from torchfclust.kernels.allocation.slots import indicator, pick
from torchfclust.models.spatial.sampler import SpatialSampler
from torchfclust.posterior.diagnostics.verdict import Diagnostics
from torchfclust.posterior.partitions import by_size, distance_for
from torchfclust.posterior.prediction import bands, new_curves
from torchfclust.posterior.result import Posterior

_SIGNAL_STATES, _EFFECT_STATES = 256, 1024
_NEW_CURVES_FOR_EACH_STATE = 8
_CROWDED_SHARE = 0.05


class Stretch(NamedTuple):
    """Grid positions `start` to `end`, throughout which an effect's band is on one side of zero."""

    cluster: int
    term: str
    start: float
    end: float
    sign: int


@dataclass(frozen=True, eq=False)
class Effects:
    """Coefficient functions. Every tensor is (cluster, term, m), in the data's units.

    Attributes:
        terms: "intercept", then the covariates' names.
        mean, lower, upper: the posterior mean, and a pointwise credible band of this `level`.
        stretches: where the bands exclude zero.
    """

    terms: tuple[str, ...]
    mean: Tensor
    lower: Tensor
    upper: Tensor
    level: float
    stretches: tuple[Stretch, ...]


class SpatialPosterior(Posterior):
    """The posterior of a `SpatialPartition`. Its clusters are connected regions.

    For `predict_proba`, new sites need the run's covariates. With `coords`, a site can join only
    the regions near it. The last column is for regions that some draws have and `labels` has not.
    """

    _sampler: SpatialSampler
    _predicting_states = 32
    curves: Curves

    @property
    def edges(self) -> Tensor:
        """(edge, 2) the rows of the sites that the model takes to be neighbours."""
        return self._sampler.sites.edges.clone()

    @cached_property
    def labels(self) -> Tensor:
        """(n,) the usual point estimate if its regions are connected, and else the nearest draw."""
        estimate = self._estimate.labels
        if self._sampler.sites.pieces(estimate[None]).max() == int(estimate.max()):
            return estimate
        self._why_not_likeliest = "regions must be connected"
        draws = self._samples.labels.flatten(0, 1)
        return by_size(draws[distance_for("vi")(estimate, draws).argmin()].long())

    def modal_partition(self) -> tuple[Tensor, float]:
        """(n,) the partition drawn most often, and its share of the draws.

        Of several drawn equally often, it is the one that reached the highest log posterior.
        """
        draws = self.draws["labels"].flatten(0, 1)
        # The cut edges identify a partition into connected regions, however those are numbered.
        cuts = np.stack([np.packbits(self._cuts(draw).numpy()) for draw in draws])
        _, kind, times = np.unique(cuts, axis=0, return_inverse=True, return_counts=True)
        log_posterior = self.draws["log_posterior"].flatten().numpy()
        best = np.lexsort((log_posterior, times[kind.ravel()]))[-1]
        return by_size(draws[best]), float(times.max() / len(draws))

    def boundary_probability(self) -> Tensor:
        """(edge,) the probability that each of `edges` crosses from one region to another."""
        by_chain = [self._cuts(chain).float().mean(0) for chain in self._samples.labels]
        return torch.stack(by_chain).mean(0)

    def effects(self, level: float = 0.95, labels: Any = None) -> Effects:
        """Each region's intercept and coefficient functions.

        In each draw, a region of `labels` has those of the region that holds most of its sites.
        """
        partition, level = self._or_own(labels), fraction("level", level)
        drawn = []
        for state in self._samples.some_states(_EFFECT_STATES):
            slots = bands.matching_slots(partition, state["labels"], int(partition.max()) + 1)
            drawn.append(pick(self._sampler.effect_curves(state), slots))
        mean, lower, upper = bands.mean_and_band(torch.cat(drawn).numpy(), level)
        terms = ("intercept", *self.curves.covariate_names)
        signs = (lower > 0).int() - (upper < 0).int()
        stretches = _stretches(signs.numpy(), terms, self.curves.grid)
        return Effects(terms, mean, lower, upper, level, stretches)

    def cluster_curves(self, level: float = 0.95, labels: Any = None) -> bands.ClusterCurves:
        """The mean of each region's denoised curves, and a band that holds its noisy ones."""
        partition, level = self._or_own(labels), fraction("level", level)
        members = indicator(partition[None], int(partition.max()) + 1, torch.float64)[0]
        generator, means, noisy = random.seeded(0), [], []
        for state in self._samples.some_states(_SIGNAL_STATES):
            signal, noise = self._sampler.draw_signal(state, generator)
            means.append(members @ signal / members.sum(1, keepdim=True))
            chances = members.log().expand(_NEW_CURVES_FOR_EACH_STATE, -1, -1)
            noisy.append((signal + noise)[:, random.categorical(chances, generator)])
        new = torch.cat(noisy).flatten(0, 1)
        return bands.summarize(torch.cat(means).numpy(), new.numpy(), level)

    def denoised(self) -> Tensor:
        """(n, m) each site's fit and random effect."""
        generator, states = random.seeded(0), list(self._samples.some_states(_SIGNAL_STATES))
        means = (self._sampler.draw_signal(state, generator)[0].mean(0) for state in states)
        return sum(means, torch.zeros(())) / len(states)

    def imputed(self) -> Tensor:
        return self.prediction_bands().mean

    @cached_property
    def estimates(self) -> dict[str, Tensor]:
        """For each site (n,), its region's "noise", "spatial_share" and "dependence"."""
        found = [self._sampler.site_settings(state) for state in self._states()]
        return {name: torch.cat([each[name] for each in found]).mean(0) for name in found[0]}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The usual checks. The verdict also says if the draws press against `max_regions`."""
        checks, most = super().diagnostics, self._sampler.parts.voronoi.most
        share = float((self.traces["n_clusters"] == most).double().mean())
        if share < _CROWDED_SHARE:
            return checks
        crowded = (
            f"{share:.0%} of the draws have as many regions as max_regions and min_size allow, "
            f"{most}: the data may hold more."
        )
        return replace(checks, verdict=f"{checks.verdict} {crowded}")

    def _as_new(self, curves: Any) -> Curves:
        new, fitted = as_curves(curves), self.curves
        new_curves.as_new(new, fitted, takes_profiles=False)
        wanted, given = fitted.covariate_names, new.covariate_names
        if len(given) != len(wanted) or (set(given) == set(wanted) and given != wanted):
            raise InputError(
                f"the run's covariates are, in order: {', '.join(wanted) or 'none'}; but the new "
                f"sites have: {', '.join(given) or 'none'}"
            )
        if new.covariates is not None and new.covariates.isinf().any():
            raise InputError("the new sites' covariates must be finite, or NaN where missing")
        axes = [each.coords.shape[1] for each in (fitted, new) if each.coords is not None]
        if len(set(axes)) > 1:
            raise InputError(f"the new sites need {axes[0]} coordinates each, not {axes[1]}")
        return new

    def _cuts(self, labels: Tensor) -> Tensor:
        first, second = self._sampler.sites.edges.T
        return labels[..., first] != labels[..., second]


def _stretches(signs: np.ndarray, terms: tuple[str, ...], grid: Tensor) -> tuple[Stretch, ...]:
    """The runs of 1 and of −1 in signs (cluster, term, m)."""
    padded = np.pad(signs, ((0, 0), (0, 0), (1, 1)))
    starts = np.argwhere((signs != 0) & (signs != padded[..., :-2])).tolist()
    ends = np.argwhere((signs != 0) & (signs != padded[..., 2:]))[:, 2].tolist()
    return tuple(
        Stretch(k, terms[term], float(grid[at]), float(grid[end]), int(signs[k, term, at]))
        for (k, term, at), end in zip(starts, ends, strict=True)
    )

"""The settings that choose a prior on partitions, shared by the mixture models."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from scipy.optimize import brentq
from scipy.special import digamma
from torch import Tensor

from torchfclust.checks import fraction, one_of, positive_number
from torchfclust.errors import InputError
from torchfclust.interface import DataT, Model
from torchfclust.kernels.partition_priors.exchangeable import (
    FiniteMixtureLaw,
    PartitionPrior,
    PitmanYorLaw,
)
from torchfclust.priors import Gamma

_DEFAULT_DISCOUNT = 0.25
_DEFAULT_COMPONENTS = 3.0
# A concentration set by `expected_clusters` has a prior standard deviation of half its mean.
_ELICITED_SHAPE = 4.0
# A prior that expects exactly one cluster would allow no other number.
_FEWEST_EXPECTED = 1.1


@dataclass(frozen=True, kw_only=True)
class MixtureModel(Model[DataT]):
    """A model whose clusters follow an exchangeable prior.

    Args:
        partition: "dirichlet" (the Dirichlet process), "pitman-yor", or "finite" (a mixture of
            finite mixtures).
        concentration: α, a number or a `Gamma` prior; by default the model's own. For "finite" it
            is each component's Dirichlet weight, a number; by default 1.
        discount: Pitman-Yor's d, between 0 and 1; by default 0.25.
        expected_clusters: "I expect about this many". It sets the prior of the concentration or,
            for "finite", the mean number of components (by default 3).
    """

    default_concentration: ClassVar[Gamma] = Gamma(2.0, 2.0)

    partition: str = "dirichlet"
    concentration: float | Gamma | None = None
    discount: float | None = None
    expected_clusters: float | None = None

    def __post_init__(self) -> None:
        one_of("partition", self.partition, ("dirichlet", "pitman-yor", "finite"))
        is_finite = self.partition == "finite"
        is_learned = isinstance(self.concentration, Gamma) and not is_finite
        if self.concentration is not None and not is_learned:
            name = "concentration" + (" of a finite mixture" if is_finite else ", unless a Gamma,")
            self._set(concentration=positive_number(name, self.concentration))
        if self.discount is not None:
            if self.partition != "pitman-yor":
                raise InputError("discount applies only to partition='pitman-yor'")
            self._set(discount=fraction("discount", self.discount))
        if self.expected_clusters is not None:
            expected = positive_number("expected_clusters", self.expected_clusters)
            if expected < 1:
                raise InputError(f"expected_clusters must be at least 1, not {expected:g}")
            if self.concentration is not None and not is_finite:
                raise InputError("give concentration or expected_clusters, not both")
            self._set(expected_clusters=expected)

    def resolve(self, curves: DataT) -> Self:
        expected = self.expected_clusters
        if expected is not None:
            expected = max(expected, _FEWEST_EXPECTED)
        if self.partition == "finite":
            return replace(
                self,
                concentration=self.concentration or 1.0,
                expected_clusters=expected or _DEFAULT_COMPONENTS,
            )
        discount = (self.discount or _DEFAULT_DISCOUNT) if self.partition == "pitman-yor" else None
        concentration = self.concentration or self.default_concentration
        if expected is not None:
            mean = _concentration_expecting(expected, len(curves), discount or 0.0)
            concentration = Gamma(_ELICITED_SHAPE, _ELICITED_SHAPE / mean)
        return replace(self, concentration=concentration, discount=discount, expected_clusters=None)

    def partition_law(self, n: int, concentration: Tensor) -> PartitionPrior:
        """The prior of a resolved model, at the chains' concentration (chain,)."""
        if self.partition != "finite":
            return PitmanYorLaw(n, concentration, self.discount or 0.0)
        assert isinstance(self.concentration, float)
        assert self.expected_clusters is not None
        return FiniteMixtureLaw(n, self.expected_clusters - 1, -self.concentration)


def _concentration_expecting(clusters: float, n: int, discount: float) -> float:
    def surplus(log_concentration: float) -> float:
        return _mean_clusters(math.exp(log_concentration), n, discount) - clusters

    low, high = math.log(1e-6), math.log(1e3 * n)
    if surplus(high) < 0:
        raise InputError(f"expected_clusters={clusters:g} must be below the {n} curves' number")
    if surplus(low) > 0:
        raise InputError(
            f"a discount of {discount:g} expects at least {surplus(low) + clusters:.1f} clusters "
            f"in {n:,} curves: lower it, or raise expected_clusters"
        )
    return math.exp(brentq(surplus, low, high))


def _mean_clusters(concentration: float, n: int, discount: float) -> float:
    if not discount:
        return concentration * (digamma(concentration + n) - digamma(concentration))
    shifted = concentration + discount
    log_growth = (math.lgamma(shifted + n) - math.lgamma(shifted)) - (
        math.lgamma(concentration + n) - math.lgamma(concentration)
    )
    return concentration / discount * math.expm1(log_growth)

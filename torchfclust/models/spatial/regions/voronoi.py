"""The generalised Voronoi tessellation: its choice sets, its prior, and a walk of its centres.

With d centres G among the n sites, and a label for each site from its choice set K_s,

    p(G, labels) ∝ p(d) / C(n, d) · Π_s 1 / |K_s|,

wherever every region is connected and large enough. A slot with no region has the centre n.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.metropolis import accepts
from torchfclust.models.spatial.regions.sites import Sites
from torchfclust.priors import Beta

_QUADRATURE_POINTS = 4096
_STEPS_IN_A_LONG_STEP = 3
_LEAP_PROBABILITY = 0.3


class Centers(NamedTuple):
    """Each is (..., slot). Of two centres equally near a site, the one of lower rank is nearest."""

    sites: Tensor
    ranks: Tensor

    def unless(self, condition: Tensor, other: "Centers") -> "Centers":
        return Centers(*(b.where(condition, a) for a, b in zip(self, other, strict=True)))

    def entries(self) -> dict[str, Tensor]:
        return {"centers": self.sites, "ranks": self.ranks}


class Voronoi:
    def __init__(self, sites: Sites, penalty: float | Beta, min_size: int, most: int) -> None:
        self.sites, self.n, self.min_size, self.most = sites, sites.n, min_size, most
        self.log_count_prior = torch.from_numpy(_log_truncated_geometric(penalty, most))
        counts = np.arange(most + 1)
        orders = special.gammaln(counts + 1) + special.gammaln(self.n - counts + 1)
        ways = special.gammaln(self.n + 1) - orders
        self._log_centers_prior = (self.log_count_prior - torch.from_numpy(ways)).to(sites.device)

    def nearest(self, centers: Centers) -> Tensor:
        """(..., n) the ordinary Voronoi labels."""
        return (self._distances(centers) + centers.ranks[..., None]).min(-2).indices

    def choices(self, centers: Centers) -> Tensor:
        """(..., slot, n) whether a site may take a label."""
        slots = centers.sites.shape[-1]
        if not self.sites.order:
            numbers = torch.arange(slots, device=self.sites.device)[:, None]
            return self.nearest(centers)[..., None, :] == numbers
        distance = self._distances(centers)
        # As bytes, since arithmetic on them is several times faster than on masks.
        is_nearest = distance.eq_(distance.amin(-2, keepdim=True)).byte()
        ties = is_nearest.sum(-2, keepdim=True, dtype=torch.uint8 if slots < 256 else torch.int32)
        is_alone = is_nearest * ties.eq_(1).byte()
        by_site, nearby = is_alone.view(-1, self.n).T.contiguous(), self.sites.within_order
        seen = by_site.index_select(0, nearby.flatten()).view(*nearby.shape, -1).amax(0)
        return is_nearest.bitwise_or_(seen.T.reshape(is_nearest.shape)).bool()

    def count(self, centers: Centers) -> Tensor:
        return (centers.sites < self.n).sum(-1)

    def may_split(self, centers: Centers) -> Tensor:
        """(chain, 1) whether the prior allows one more region, and a slot is free for it."""
        return self.count(centers)[:, None] < min(centers.sites.shape[1], self.most)

    def log_prior(self, centers: Centers) -> Tensor:
        """(chain,) of any admissible labels with these centres."""
        of_labels = -self.choices(centers).sum(-2).double().log().sum(-1)
        return self._log_centers_prior[self.count(centers)] + of_labels

    def walk(
        self, centers: Centers, weights: Tensor, steps: int, generator: Generator
    ) -> tuple[Centers, Tensor, Tensor]:
        """Move one centre at a time, reversibly for f = Π_s (the mean of `weights` over K_s).

        Each step tries a long move and, if that is rejected, a short one: Green and Mira's delayed
        rejection, in which the short move must allow for a long one rejected on the way back.

        Args:
            weights: (chain, slot, n) how well each site suits each region. Float32 will do.

        Returns:
            The centres, the rise (chain,) of log f, and whether each step (chain, step) moved.
        """
        slots = torch.arange(centers.sites.shape[1], device=weights.device)
        first = level = self._log_suitability(centers, weights)
        moved = []
        for _ in range(steps):
            slot = self.any_region(centers, generator)
            here = centers.sites.gather(1, slot)
            near = self._step(here, generator)
            far, back = self._long_step(torch.stack([here, near]), generator)
            places = torch.stack([far, near, back])
            ranks = random.uniform(places.shape, centers.ranks, generator)
            tried = centers.unless(slots == slot, Centers(places, ranks))
            is_taken = ((places == centers.sites) & (slots != slot)).any(-1)
            levels = self._log_suitability(tried, weights).masked_fill(is_taken, -torch.inf)
            at_far, at_near, at_back = levels
            goes_far = accepts(at_far - level, generator)
            second = at_near - level + _log_rejection(at_back - at_near)
            goes_near = ~goes_far & accepts(second - _log_rejection(at_far - level), generator)
            for stage, goes in enumerate((goes_far, goes_near)):
                reached = Centers(tried.sites[stage], tried.ranks[stage])
                centers = centers.unless(goes[:, None], reached)
                level = levels[stage].where(goes, level)
            moved.append(goes_far | goes_near)
        return centers, level - first, torch.stack(moved, 1)

    def any_region(self, centers: Centers, generator: Generator) -> Tensor:
        """(chain, 1) an occupied slot, at random."""
        uniforms = random.uniform(centers.sites.shape, centers.ranks, generator)
        return uniforms.masked_fill(centers.sites == self.n, -1).argmax(1, keepdim=True)

    def _distances(self, centers: Centers) -> Tensor:
        rows = self.sites.distance.index_select(0, centers.sites.flatten())
        return rows.view(*centers.sites.shape, self.n)

    def _log_suitability(self, centers: Centers, weights: Tensor) -> Tensor:
        choices = self.choices(centers).to(weights.dtype)
        count = choices.sum(-2)
        return (choices.mul_(weights).sum(-2) / count).double().log().sum(-1)

    def _step(self, here: Tensor, generator: Generator) -> Tensor:
        """Symmetric, since a site with fewer neighbours than the most stays put more often."""
        neighbors = self.sites.neighbors
        there = neighbors[here, random.integers(neighbors.shape[1], here.shape, here, generator)]
        return there.where(there < self.n, here)

    def _long_step(self, here: Tensor, generator: Generator) -> Tensor:
        for _ in range(_STEPS_IN_A_LONG_STEP):
            here = self._step(here, generator)
        leaps = random.coarse_uniform(here.shape, here, generator) < _LEAP_PROBABILITY
        return random.integers(self.n, here.shape, here, generator).where(leaps, here)


def _log_rejection(log_ratio: Tensor) -> Tensor:
    return (-log_ratio.clamp(max=0).expm1()).log()


def _log_truncated_geometric(penalty: float | Beta, most: int) -> np.ndarray:
    """(most + 1,) log p(d) for p(d | α) ∝ (1 − α)^(d − 1), with any prior on α integrated out."""
    if isinstance(penalty, Beta):
        quantiles = (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS
        alpha = stats.beta.ppf(quantiles, penalty.a, penalty.b).clip(max=1 - 1e-16)
    else:
        alpha = np.array([penalty])
    given_alpha = special.log_softmax(np.log1p(-alpha)[:, None] * np.arange(most), axis=1)
    return np.append(-np.inf, special.logsumexp(given_alpha, axis=0) - np.log(len(alpha)))

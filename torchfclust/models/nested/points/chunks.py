"""The points' features, laid out so that each meets only its own cluster's atoms.

A curve is cut into chunks of equal width, the last padded with zero features. One batched product
then scores every chunk against the atoms of one slot, at a cost that does not grow with the number
of slots. A "point" axis is the chunks end to end, padding and all.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.features import tile_elements
from torchfclust.kernels.allocation.slots import pick

# Sums along a chunk are fastest where it fills whole vector registers.
_WIDTHS = (*range(1, 16), *range(16, 129, 16))
# Fetching a chunk's atoms costs about as much as scoring this many points.
_CHUNK_COST = 10
_FEWEST_TILE_CHUNKS = 32


class Chunks:
    """Args:
        curve: (observation,) on the CPU, sorted.
        features: float64 (chain or 1, observation, feature).

    Attributes:
        curve: (chunk,) the curve of each chunk.
        features: float64 (chain or 1, point, feature).
        sizes, first: (n,) each curve's number of observations, and the point where they begin.
        place: (observation,) each observation's point.
    """

    def __init__(
        self,
        curve: Tensor,
        features: Tensor,
        n: int,
        width: int,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        sizes = curve.bincount(minlength=n)
        self.width, self.observations, self.longest = width, len(curve), int(sizes.max())
        chunks = (-(-sizes // width)).clamp(min=1)
        first = (chunks.cumsum(0) - chunks) * width
        place = torch.arange(len(curve)) + (first - sizes.cumsum(0) + sizes)[curve]
        padded = features.new_zeros(len(features), int(chunks.sum()) * width, features.shape[2])
        self.features = padded.index_copy_(1, place, features).to(device)
        self.curve = torch.arange(n).repeat_interleave(chunks).to(device)
        self.sizes, self.first, self.place = sizes.to(device), first.to(device), place.to(device)
        self.n, self.dtype = n, dtype

    @cached_property
    def is_real(self) -> Tensor:
        """(point,) false for padding."""
        return self.features[0, :, 0] > 0

    @cached_property
    def narrow(self) -> Tensor:
        """The features in the dtype of the large products."""
        return self.features.to(self.dtype)

    def spread(self, by_curve: Tensor) -> Tensor:
        """(chain, n) to (chain, point)."""
        return by_curve[:, self.curve, None].expand(-1, -1, self.width).flatten(1)

    def by_curve(self, by_point: Tensor) -> Tensor:
        """Sums: (chain, point) to float64 (chain, n), padding left out."""
        by_chunk = by_point.where(self.is_real, 0).unflatten(1, (-1, self.width)).sum(2).double()
        return by_chunk.new_zeros(len(by_chunk), self.n).index_add_(1, self.curve, by_chunk)

    def take(self, points: Tensor) -> Tensor:
        """The features of each chain's points (chain, ...)."""
        if len(self.features) > 1:
            return pick(self.features, points.flatten(1)).unflatten(1, points.shape[1:])
        return self.features[0].index_select(0, points.flatten()).unflatten(0, points.shape)

    def moments(self, labels: Tensor, components: Tensor, slots: int, atoms: int) -> Tensor:
        """Sums of features (chain, slot, atom, feature), by labels (chain, n) and components."""
        chains, width = len(labels), self.features.shape[2]
        index = (self.spread(labels * atoms) + components)[..., None].expand(-1, -1, width)
        total = self.features.new_zeros(chains, slots * atoms, width)
        total.scatter_add_(1, index, self.features.expand(chains, -1, -1))
        return total.unflatten(1, (slots, atoms))

    def weighted_sums(self, weights: Tensor, labels: Tensor, slots: int) -> Tensor:
        """(chain, slot, feature), from the points' float64 weights (chain, point)."""
        chunked = self.features.unflatten(1, (-1, self.width))
        by_chunk = torch.einsum("cbw,cbwf->cbf", weights.unflatten(1, (-1, self.width)), chunked)
        index = labels[:, self.curve, None].expand_as(by_chunk)
        total = by_chunk.new_zeros(len(labels), slots, by_chunk.shape[2])
        return total.scatter_add_(1, index, by_chunk)

    def scores(self, coefficients: Tensor, labels: Tensor) -> Iterator[Tensor]:
        """Tiles (chain, chunk, row, width) of each curve's features times the coefficients
        (chain, slot, row, feature) of its slot."""
        chains, _, rows, _ = coefficients.shape
        coefficients, slots = coefficients.to(self.dtype), labels[:, self.curve]
        fitting = tile_elements(slots.device) // (chains * rows * self.width)
        height = max(fitting, _FEWEST_TILE_CHUNKS)
        tiles = self.narrow.unflatten(1, (-1, self.width)).split(height, 1)
        for own, tile in zip(slots.split(height, 1), tiles, strict=True):
            # Where the chains share their data, this makes one product a chunk for all of them.
            yield torch.einsum("cbrf,cbwf->cbrw", pick(coefficients, own), tile)

    def scores_at(
        self, coefficients: Tensor, labels: Tensor, chain: Tensor, chunk: Tensor
    ) -> Iterator[Tensor]:
        """`scores` for some pairs of a chain and a chunk alone: tiles (pair, row, width)."""
        by_slot, slots = coefficients.to(self.dtype).flatten(0, 1), coefficients.shape[1]
        own = chain * slots + labels[chain, self.curve[chunk]]
        points = self.narrow.view(-1, self.width, by_slot.shape[2])
        where = chunk + chain * len(self.curve) if len(self.features) > 1 else chunk
        height = max(1, tile_elements(own.device) // (by_slot.shape[1] * self.width))
        for rows, tile in zip(own.split(height), where.split(height), strict=True):
            yield by_slot.index_select(0, rows) @ points.index_select(0, tile).mT

    def some_of_each(self, count: int, generator: Generator) -> Tensor:
        """(chain or 1, n, count, feature) a stratified sample of each curve, or zeros if empty."""
        steps = random.uniform((self.n, count), self.features, generator)
        steps = (steps + torch.arange(count, device=steps.device)) / count
        return self.narrow[:, self.first[:, None] + (steps * self.sizes[:, None]).long()]

    def draw_points(self, labels: Tensor, slots: int, count: int, generator: Generator) -> Tensor:
        """(chain, slot, count) points, each uniform over its slot's. An empty slot gets any."""
        order = labels.argsort(dim=1, stable=True)
        ends = self.sizes[order].cumsum(1)
        sizes = self.sizes.expand_as(labels)
        totals = ends.new_zeros(len(ends), slots).scatter_add_(1, labels, sizes)
        uniforms = random.uniform((*totals.shape, count), self.features, generator)
        within = uniforms * totals[..., None]
        rank = ((totals.cumsum(1) - totals)[..., None] + within.long()).flatten(1)
        rank = rank.clamp(max=self.observations - 1)
        at = torch.searchsorted(ends, rank, right=True)
        curve = order.gather(1, at)
        points = self.first[curve] + self.sizes[curve] + rank - ends.gather(1, at)
        return points.unflatten(1, (slots, count))


def best_width(sizes: Tensor) -> Tensor:
    """The chunk width at which curves of so many observations (n,) cost least to score."""
    widths = torch.tensor(_WIDTHS)
    lengths, curves = sizes.clamp(min=1).unique(return_counts=True)
    chunks = (-(-lengths // widths[:, None]) * curves).sum(1)
    return widths[(chunks * (widths + _CHUNK_COST)).argmin()].clone()

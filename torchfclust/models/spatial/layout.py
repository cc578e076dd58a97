"""A partition laid out for arithmetic: each region's members, and the modes of its graph.

The modes are the eigenvectors of a region's graph Laplacian. In them the random effects and the
noise are independent, whatever their scales and dependence. A region has as many modes as sites,
and they are kept at its sites' places, so that the labels of the sites serve the modes too.
"""

from collections import OrderedDict
from functools import cached_property

import torch
from torch import Tensor

from torchfclust.kernels.slots import indicator, pick, slot_counts
from torchfclust.models.spatial.sites import Sites

# Up to this many sites a CPU, too, is fastest with one decomposition of each chain's whole map.
_MOST_SITES_AT_ONCE = 40
_REMEMBERED_ELEMENTS = 2**22
# The smallest positive eigenvalue of a connected graph is above 4 / n².
_ZERO = 1e-9


def all_or_true(needed: Tensor) -> Tensor:
    """The indices of a mask, on a CPU. Another device would have to wait for them, so takes all."""
    if needed.device.type == "cpu":
        return needed.nonzero()[:, 0]
    return torch.arange(len(needed), device=needed.device)


class Spectra:
    """Finds the modes of partitions. What it remembers changes only how fast that is."""

    def __init__(self, sites: Sites) -> None:
        self._linked = sites.linked[:-1, :-1]
        self._separation = 2 * sites.neighbors.shape[1] + 1
        self.by_region = sites.device.type == "cpu" and sites.n > _MOST_SITES_AT_ONCE
        self._known: OrderedDict[bytes, tuple[Tensor, Tensor]] = OrderedDict()
        self._held = 0

    def of_maps(self, labels: Tensor, ordered: Tensor) -> tuple[Tensor, Tensor]:
        """Values (chain, n) and vectors (chain, n, n), in the order of the sorted labels."""
        laplacian = _laplacian(self._linked & (labels[:, :, None] == labels[:, None]))
        # A different shift for each region sorts the modes by region, and keeps them from mixing.
        laplacian.diagonal(dim1=1, dim2=2).add_(labels * self._separation)
        values, vectors = torch.linalg.eigh(laplacian)
        return values - ordered * self._separation, vectors

    def of_regions(self, regions: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """Most moves leave most regions as they were, so those are not decomposed again."""
        found = []
        for members in regions:
            key = members.numpy().tobytes()
            if key not in self._known:
                self._known[key] = torch.linalg.eigh(_laplacian(self._linked[members][:, members]))
                self._held += len(members) ** 2
            self._known.move_to_end(key)
            found.append(self._known[key])
        room = _REMEMBERED_ELEMENTS + 4 * sum(len(members) ** 2 for members in regions)
        while self._held > room:
            self._held -= self._known.popitem(last=False)[1][1].numel()
        return found


class Layout:
    """Of labels (chain, n).

    Attributes:
        sizes: (chain, slot) float64.
        eigenvalues: (chain, n) of each mode.
    """

    def __init__(self, labels: Tensor, slots: int, spectra: Spectra) -> None:
        self.labels, self.slots, self.sizes = labels, slots, slot_counts(labels, slots)
        ordered, self._order = labels.sort(dim=1, stable=True)
        self._place = self._order.argsort(1)
        self._blocks: list[Tensor] = []
        if spectra.by_region:
            self._lengths = self.sizes[self.sizes > 0].long().tolist()
            found = spectra.of_regions(list(self._order.flatten().split(self._lengths)))
            values = torch.cat([each for each, _ in found]).view_as(labels)
            self._blocks = [vectors for _, vectors in found]
        else:
            values, self._vectors = spectra.of_maps(labels, ordered)
        self.eigenvalues = values.gather(1, self._place).clamp(min=0)

    @property
    def pieces(self) -> Tensor:
        """(chain,) the number of connected pieces, in all the regions."""
        return (self.eigenvalues < _ZERO).sum(1)

    def analyze(self, by_site: Tensor) -> Tensor:
        """(chain, n, ·) from sites to modes."""
        if self._blocks:
            return self._by_blocks([block.T for block in self._blocks], by_site)
        return pick(self._vectors.mT @ by_site, self._place)

    def synthesize(self, by_mode: Tensor) -> Tensor:
        """(chain, n, ·) from modes to sites."""
        if self._blocks:
            return self._by_blocks(self._blocks, by_mode)
        return self._vectors @ pick(by_mode, self._order)

    def sums(self, values: Tensor) -> Tensor:
        """(chain, n, ·) to (chain, slot, ·)."""
        return self._indicator @ values

    def by_region(self, values: Tensor) -> Tensor:
        """(1 or chain, n, ·) to (occupied, width, ·), padded with zeros."""
        rows, is_member = self._members
        rows = rows if len(values) > 1 else rows % values.shape[1]
        chosen = values.flatten(0, 1).index_select(0, rows)
        return chosen.view(*is_member.shape[:2], -1).mul_(is_member)

    def cross_products(self, left: Tensor, right: Tensor) -> Tensor:
        """(chain, slot, a, b) the regions' sums of outer products of (chain, n, a or b)."""
        products = self.by_region(left).mT @ self.by_region(right)
        every = products.new_zeros(self.sizes.numel(), *products.shape[1:])
        return every.index_copy_(0, self.occupied, products).unflatten(0, self.sizes.shape)

    @cached_property
    def occupied(self) -> Tensor:
        """Numbers among chain × slot that include all the regions."""
        return all_or_true(self.sizes.flatten() > 0)

    @cached_property
    def _indicator(self) -> Tensor:
        return indicator(self.labels, self.slots, torch.float64)

    @cached_property
    def _members(self) -> tuple[Tensor, Tensor]:
        """Rows among chain × n, and which of them (occupied, width, 1) are no padding."""
        (chains, n), sizes = self.labels.shape, self.sizes.long().flatten()[self.occupied, None]
        within = all_or_true(torch.arange(n, device=sizes.device) < sizes.max())
        places = (sizes.cumsum(0) - sizes + within).clamp(max=chains * n - 1)
        rows = self._order + n * torch.arange(chains, device=sizes.device)[:, None]
        return rows.flatten()[places.flatten()], (within < sizes)[..., None].double()

    def _by_blocks(self, blocks: list[Tensor], values: Tensor) -> Tensor:
        ordered = pick(values, self._order)
        rotated = torch.empty_like(ordered)
        parts = (side.flatten(0, 1).split(self._lengths) for side in (ordered, rotated))
        for block, source, target in zip(blocks, *parts, strict=True):
            torch.mm(block, source, out=target)
        return pick(rotated, self._place)


def _laplacian(linked: Tensor) -> Tensor:
    weights = linked.double()
    return torch.diag_embed(weights.sum(-1)) - weights

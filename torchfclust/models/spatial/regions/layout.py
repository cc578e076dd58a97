"""A partition laid out for arithmetic: each region's members, and the modes of its graph.

The modes are the eigenvectors of a region's graph Laplacian. In them the random effects and the
noise are independent, whatever their scales and dependence. A region has as many modes as sites,
so mode i is stored in the row of the region's site i, and the sites' labels index the modes too.
"""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Iterable
from functools import cached_property

import torch
from torch import Tensor

from torchfclust.kernels.allocation.slots import indicator, pick, slot_counts
from torchfclust.kernels.devices import reads_are_free
from torchfclust.models.spatial.regions.sites import Sites

# Up to this many sites a CPU, too, is fastest with one decomposition of each chain's whole map.
_MOST_SITES_AT_ONCE = 40
_REMEMBERED_ELEMENTS = 2**22
# The smallest positive eigenvalue of a connected graph is above 4 / n².
_ZERO = 1e-9

_Spectrum = tuple[Tensor, Tensor]


def all_or_true(needed: Tensor) -> Tensor:
    """A mask's true indices on a CPU; elsewhere all indices, to avoid a synchronisation."""
    if reads_are_free(needed):
        return needed.nonzero()[:, 0]
    return torch.arange(len(needed), device=needed.device)


class Layout(ABC):
    """The regions and modes of labels (chain, n).

    Attributes:
        sizes: (chain, slot) float64.
        eigenvalues: (chain, n) of each mode.
        occupied: flat indices into chain × slot. They cover every region, and maybe empty slots.
    """

    eigenvalues: Tensor
    occupied: Tensor

    def __init__(self, labels: Tensor, slots: int) -> None:
        self.labels, self.slots, self.sizes = labels, slots, slot_counts(labels, slots)
        self._order = labels.argsort(dim=1, stable=True)
        self._place = self._order.argsort(1)

    @property
    def pieces(self) -> Tensor:
        """(chain,) the number of connected pieces, in all the regions."""
        return (self.eigenvalues < _ZERO).sum(1)

    @abstractmethod
    def analyze(self, by_site: Tensor) -> Tensor:
        """(1 or chain, n, ·) from sites to modes."""

    @abstractmethod
    def synthesize(self, by_mode: Tensor) -> Tensor:
        """(chain, n, ·) from modes to sites."""

    @abstractmethod
    def cross_products(self, left: Tensor, right: Tensor) -> Tensor:
        """(occupied, a, b) the regions' sums of outer products of (1 or chain, n, a or b)."""

    def sums(self, values: Tensor) -> Tensor:
        """(1 or chain, n, ·) to (chain, slot, ·)."""
        return self._indicator @ values

    def by_slot(self, values: Tensor) -> Tensor:
        """(occupied, ...) to (chain, slot, ...), with zeros for the rest."""
        every = values.new_zeros(self.sizes.numel(), *values.shape[1:])
        return every.index_copy_(0, self.occupied, values).unflatten(0, self.sizes.shape)

    @cached_property
    def _indicator(self) -> Tensor:
        return indicator(self.labels, self.slots, torch.float64)


class _WholeMaps(Layout):
    """One decomposition of each chain's whole map. Its shapes are fixed, as a GPU needs."""

    def __init__(self, labels: Tensor, slots: int, linked: Tensor, most_neighbors: int) -> None:
        super().__init__(labels, slots)
        within = laplacian(linked & (labels[:, :, None] == labels[:, None]))
        # A different shift for each region sorts the modes by region, and keeps them from mixing.
        shift = labels * (2 * most_neighbors + 1)
        values, self._vectors = torch.linalg.eigh(within + torch.diag_embed(shift))
        self.eigenvalues = (values.gather(1, self._place) - shift).clamp(min=0)
        self.occupied = torch.arange(self.sizes.numel(), device=labels.device)

    def analyze(self, by_site: Tensor) -> Tensor:
        return pick(self._vectors.mT @ by_site, self._place)

    def synthesize(self, by_mode: Tensor) -> Tensor:
        return self._vectors @ pick(by_mode, self._order)

    def cross_products(self, left: Tensor, right: Tensor) -> Tensor:
        masked = self._indicator[:, :, None] * left.mT[:, None]
        return (masked.flatten(1, 2) @ right).view(-1, left.shape[2], right.shape[2])


class _ByRegion(Layout):
    """One product for each region, of its own size. A CPU's batched routines loop just the same,
    and would work through all the padding too."""

    def __init__(self, labels: Tensor, slots: int, spectrum: Callable[[Tensor], _Spectrum]) -> None:
        super().__init__(labels, slots)
        self.occupied = all_or_true(self.sizes.flatten() > 0)
        self._lengths = self.sizes.flatten()[self.occupied].long().tolist()
        self._chains = (self.occupied // slots).tolist()
        self._regions = self._order.flatten().split(self._lengths)
        values, self._blocks = zip(*map(spectrum, self._regions), strict=True)
        self._transposed = [block.T for block in self._blocks]
        self.eigenvalues = torch.cat(values).view_as(labels).gather(1, self._place).clamp(min=0)

    def analyze(self, by_site: Tensor) -> Tensor:
        return self._rotate(self._transposed, by_site)

    def synthesize(self, by_mode: Tensor) -> Tensor:
        return self._rotate(self._blocks, by_mode)

    def cross_products(self, left: Tensor, right: Tensor) -> Tensor:
        products = left.new_empty(len(self._lengths), left.shape[2], right.shape[2])
        ordered = self._ordered(left)
        rights = (ordered if right is left else self._ordered(right)).split(self._lengths)
        lefts = ordered.T.split(self._lengths, 1)
        for first, second, target in zip(lefts, rights, products.unbind(), strict=True):
            torch.mm(first, second, out=target)
        return products

    def _rotate(self, blocks: Iterable[Tensor], values: Tensor) -> Tensor:
        """Region by region, so that a large table is not copied whole."""
        rotated = values.new_empty(len(self.labels), *values.shape[1:])
        sources, targets = values.expand_as(rotated).unbind(), rotated.unbind()
        for block, chain, sites in zip(blocks, self._chains, self._regions, strict=True):
            own = torch.mm(block, sources[chain].index_select(0, sites))
            targets[chain].index_copy_(0, sites, own)
        return rotated

    def _ordered(self, values: Tensor) -> Tensor:
        """(1 or chain, n, ·) to (chain × n, ·), region by region."""
        if len(values) == 1:
            return values[0].index_select(0, self._order.flatten())
        return pick(values, self._order).flatten(0, 1)


class Spectra:
    """Makes a `Layout` from labels. Its cache of decompositions changes only the speed."""

    def __init__(self, sites: Sites) -> None:
        self._sites, self._linked = sites, sites.linked[:-1, :-1]
        self._known: OrderedDict[bytes, _Spectrum] = OrderedDict()
        self._held = 0

    def layout(self, labels: Tensor, slots: int) -> Layout:
        if not reads_are_free(labels) or self._sites.n <= _MOST_SITES_AT_ONCE:
            return _WholeMaps(labels, slots, self._linked, self._sites.neighbors.shape[1])
        layout = _ByRegion(labels, slots, self._of_region)
        limit = _REMEMBERED_ELEMENTS + 3 * int(layout.sizes.square().sum())
        while self._held > limit:
            self._held -= self._known.popitem(last=False)[1][1].numel()
        return layout

    def _of_region(self, members: Tensor) -> _Spectrum:
        """Most moves leave most regions as they were, so those are not decomposed again."""
        key = members.numpy().tobytes()
        if key not in self._known:
            self._known[key] = torch.linalg.eigh(laplacian(self._linked[members][:, members]))
            self._held += len(members) ** 2
        self._known.move_to_end(key)
        return self._known[key]


def laplacian(linked: Tensor) -> Tensor:
    weights = linked.double()
    return torch.diag_embed(weights.sum(-1)) - weights

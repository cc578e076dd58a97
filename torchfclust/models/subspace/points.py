"""The data as the subspace sampler sees them: exact points, and observations of the others."""

import torch
from torch import Generator, Tensor

from torchfclust.data.tiles import map_tiles, tile_height
from torchfclust.kernels import Features, NormalInverseWishart, allocate
from torchfclust.kernels.allocation.features import scores
from torchfclust.kernels.allocation.labels import allocate_by_proposal
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.families.niw import Gaussians
from torchfclust.models.subspace.observations import Observations


class Points:
    """Complete and incomplete curves, kept apart so that the complete ones pay nothing for gaps.

    Args:
        exact: (complete, d) or (chain, complete, d), in the dtype and on the device of the run.
        observations: of the other curves.
        has_gap: (n,) on the CPU.
    """

    def __init__(self, exact: Tensor, observations: Observations, has_gap: Tensor) -> None:
        self.has_gaps = bool(has_gap.any())
        self.observations = Observations(*(part.to(exact.device) for part in observations))
        self.complete = (~has_gap).nonzero()[:, 0].to(exact.device)
        self.incomplete = has_gap.nonzero()[:, 0].to(exact.device)
        self._order = torch.cat([self.complete, self.incomplete])
        tiles = exact.split(tile_height(exact.shape[-1] ** 2))
        self._features = map_tiles(NormalInverseWishart.features, tiles)
        self._expected = self.observations.expected_points()

    def stand_ins(self, chains: int) -> Tensor:
        """A first point (chain, g, d) for each incomplete curve."""
        return self._expected.expand(chains, -1, -1)

    def features(self, imputed: Tensor) -> Features:
        """Of all the curves, completed by `imputed` (chain, g, d)."""
        if not self.has_gaps:
            return Features(self._features)
        own = NormalInverseWishart.features(imputed).to(self._features)
        return Features(self._features, own, order=self._order)

    def allocate(
        self, labels: Tensor, log_weights: Tensor, atoms: Gaussians, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Labels (chain, n) from what was observed, then the incomplete curves' points."""
        natural, complete = atoms.natural(), Features(self._features)
        if not self.has_gaps:
            labels = allocate(complete, labels, log_weights, natural, generator)
            return labels, self.stand_ins(len(labels))

        labels, own, root = labels.clone(), labels[:, self.incomplete], atoms.root()
        if complete.n:
            current = labels[:, self.complete]
            labels[:, self.complete] = allocate(complete, current, log_weights, natural, generator)

        def atoms_of(slots: Tensor) -> tuple[Tensor, Tensor]:
            return pick(atoms.means, slots), pick(root, slots)

        def log_likelihood(candidate: Tensor) -> Tensor:
            return self.observations.log_likelihood(*atoms_of(candidate))

        known_share = 1 - self.observations.noise.mean(-1)
        guesses = scores(natural, NormalInverseWishart.features(self._expected)) * known_share
        own = allocate_by_proposal(own, log_weights, guesses, log_likelihood, generator)
        labels[:, self.incomplete] = own
        return labels, self.observations.draw_points(*atoms_of(own), generator)

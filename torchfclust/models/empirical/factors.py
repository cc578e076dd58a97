"""One Gaussian for all the curves: principal directions, and white noise beyond them.

It is probabilistic PCA (Tipping and Bishop 1999). It says what a curve's observed points imply
about its missing ones, at the cost of one small factorisation a curve.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data.standardize import fill_gaps
from torchfclust.data.tiles import has_gap, tile_height
from torchfclust.kernels.linalg import cholesky, solve_transposed
from torchfclust.models.empirical.spectrum import Spectrum

_MOST_DIRECTIONS = 32
_FILLING_RANKS = (1, 2, 2, 3, 4, 6, 8, 12, 16, 24, *[_MOST_DIRECTIONS] * 10)
# Variances below this share of the mean variance are treated as rounding.
_NOISE_FLOOR = 1e-8


class Factors(NamedTuple):
    """The mean (m,), orthonormal directions (m, r), their variances (r,), the variance () of
    every direction beyond them, and how many () of them stand above that noise."""

    offset: Tensor
    directions: Tensor
    variances: Tensor
    noise: Tensor
    signal_rank: Tensor

    @classmethod
    def fit(cls, values: Tensor, at_least: int) -> "Factors":
        """Keep the directions that stand above the noise, and `at_least` if the data have them."""
        filled, generator = fill_gaps(values), random.seeded(0)
        # Gaps are drawn under a rank that grows slowly. Filling them with their means, or under
        # too high a rank, would make noise look like signal.
        for most in _FILLING_RANKS if has_gap(values).any() else ():
            filled = cls._fit_complete(filled, 1, most).complete(values, generator)
        return cls._fit_complete(filled, at_least, _MOST_DIRECTIONS)

    def complete(self, values: Tensor, generator: Generator | None = None) -> Tensor:
        """Curves (n, m) with each gap at its mean given the observed points, or else drawn."""
        rows = has_gap(values).nonzero()[:, 0]
        if not len(rows):
            return values
        gappy = values[rows]
        missing, seen = gappy.isnan(), (gappy - self.offset).nan_to_num(0.0)
        factor = cholesky(self._precision(self._gram(missing)))
        loadings = torch.cholesky_solve((seen @ self.directions / self.noise)[..., None], factor)
        guess = loadings[..., 0] @ self.directions.T + self.offset
        if generator is not None:
            uncertainty = solve_transposed(factor, random.normal(factor.shape[:2], seen, generator))
            noise = self.noise.sqrt() * random.normal(seen.shape, seen, generator)
            guess += uncertainty @ self.directions.T + noise
        return values.index_copy(0, rows, torch.where(missing, guess, gappy))

    def whitened(self, complete: Tensor) -> Tensor:
        """The scores (n, r) of complete curves, each with variance 1."""
        return (complete - self.offset) @ self.directions / self.variances.sqrt()

    def score_covariance(self, missing: Tensor) -> Tensor:
        """The covariance (n, r, r) of the `whitened` scores, given the observed points."""
        gram = self._gram(missing)
        root = self.variances.sqrt()
        return gram @ self._spread(gram) / root / root[:, None]

    def _gram(self, missing: Tensor) -> Tensor:
        """The directions' inner products (n, r, r) over the missing points."""
        rank = len(self.variances)
        gram = self.directions.new_zeros(len(missing), rank * rank)
        for points in missing.any(0).nonzero()[:, 0].split(tile_height(rank * rank)):
            at = self.directions[points]
            gram.addmm_(missing[:, points].double(), (at[:, :, None] * at[:, None]).flatten(1))
        return gram.unflatten(1, (rank, rank))

    def _precision(self, gram: Tensor) -> Tensor:
        """The precision (n, r, r) of the noise-free loadings, given the observed points."""
        prior = torch.diag(1 / (self.variances - self.noise))
        return prior + (torch.eye(len(prior)) - gram) / self.noise

    def _spread(self, gram: Tensor) -> Tensor:
        """(n, r, r) such that gram @ spread is the unwhitened scores' conditional covariance."""
        from_loadings = torch.cholesky_solve(gram, cholesky(self._precision(gram)))
        return from_loadings + self.noise * torch.eye(len(self.variances))

    @classmethod
    def _fit_complete(cls, values: Tensor, at_least: int, most: int) -> "Factors":
        (n, m), offset = values.shape, values.mean(0)
        spectrum = Spectrum(values - offset)
        singular, variances = spectrum.squares.sqrt(), spectrum.squares / n
        floor = _NOISE_FLOOR * (float(variances.sum()) / m or 1.0)
        # The hard threshold of Gavish and Donoho (2014) for noise of unknown size.
        aspect = min(n, m) / max(n, m)
        threshold = (0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43) * singular.median()
        signal_rank = (singular > threshold).sum().clamp(max=most)
        wanted = max(at_least, int(signal_rank))
        rank = max(1, min(wanted, int((variances > 2 * floor).sum())))
        kept = variances[:rank].clamp(min=2 * floor)
        noise = (variances[rank:].sum() / max(m - rank, 1)).clamp(floor, 0.99 * float(kept[-1]))
        # The signs are arbitrary; fixing them makes the scores the same everywhere.
        directions = spectrum.directions(rank)
        signs = directions.gather(0, directions.abs().argmax(0, keepdim=True)).sign()
        return cls(offset, directions * signs, kept, noise, signal_rank)

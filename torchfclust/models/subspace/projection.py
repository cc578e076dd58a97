"""From curves to the points that the subspace mixture clusters, and back."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfclust import random
from torchfclust.bases import WaveletBasis
from torchfclust.data.standardize import fill_gaps
from torchfclust.data.tiles import count_gaps, map_tiles, tile_height
from torchfclust.interface import Calibration
from torchfclust.models.empirical.amplitude import Amplitude, winsorized
from torchfclust.models.empirical.factors import Factors
from torchfclust.models.empirical.preliminary import PreliminaryFit
from torchfclust.models.subspace.energy import Energy, bands_of
from torchfclust.models.subspace.feature_scores import FeatureScores
from torchfclust.models.subspace.observations import Observations
from torchfclust.models.subspace.own_features import OWN, OwnFeatures

DEFAULT_WAVELET = "sym8"
_SURROGATES = 1000
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745


class Projection:
    """A curve's point is its shape scores, then its energy scores, each with variance 1.

    The transform is orthonormal, so principal directions are the same among the wavelet
    coefficients as among the points; they are kept as curves, where gaps are simple.
    """

    def __init__(self, calibration: Calibration, wavelet: str) -> None:
        self._amplitude = Amplitude(*(calibration[name] for name in Amplitude._fields))
        self._factors = Factors(*(calibration[name] for name in Factors._fields))
        self._axes = calibration["axes"]
        self.basis = WaveletBasis(len(self._amplitude.center), wavelet)
        self._bands = bands_of(self.basis)
        scaled = self._factors.directions / self._factors.variances.sqrt()
        self._span = torch.linalg.qr(scaled @ self._axes).Q
        self._calibration, self._wavelet = calibration, wavelet

    @classmethod
    def calibrate(
        cls, preliminary: PreliminaryFit, rank: int, wavelet: str, energy_rank: int | None
    ) -> Calibration:
        """With the first `rank` scores as `axes`. Runs of earlier releases have other axes."""
        axes = torch.eye(len(preliminary.factors.variances), dtype=torch.float64)[:, :rank]
        shapes = preliminary.amplitude._asdict() | preliminary.factors._asdict() | {"axes": axes}
        projection = cls(shapes, wavelet)
        _, factor = preliminary.amplitude.rescale(preliminary.values)
        deviations = winsorized(projection._deviations(preliminary.complete, factor).nan_to_num())
        found = projection._energies(deviations) / _observed_share(preliminary.values)
        simulated = _surrogates(deviations, min(_SURROGATES, 4 * len(deviations) + 100))
        gaussian = torch.cat([projection._energies(tile) for tile in simulated])
        return shapes | Energy.fit(found, gaussian, energy_rank)._asdict()

    def points(self, values: Tensor) -> Tensor:
        """(n, d). For a curve with gaps, it is the best guess before any clustering."""
        return map_tiles(self._points, self._tiles(values))

    def observations(self, values: Tensor, points: Tensor) -> Observations:
        """What curves with gaps (g, m) say about their true points, given their `points`."""
        covariance = map_tiles(lambda tile: self._covariance(tile.isnan()), self._tiles(values))
        return Observations.from_posteriors(points, covariance)

    def denoise(self, complete: Tensor) -> Tensor:
        """Keep the directions that stand above the noise, and the rest's large coefficients."""
        offset = self._factors.offset
        directions = self._factors.directions[:, : int(self._factors.signal_rank)]
        # The universal threshold, raised because a median of few values often falls short.
        m = self.basis.length
        threshold = math.sqrt(2 * math.log(m)) * (1 + 2 / math.sqrt(m))

        def of_tile(tile: Tensor) -> Tensor:
            rescaled, factor = self._amplitude.rescale(tile)
            rest = self.basis.analyze(_without(rescaled - offset, directions))
            noise = rest.abs().median(1, keepdim=True).values / _MEDIAN_OF_ABSOLUTE_NORMAL
            is_noise = rest.abs() <= noise * threshold
            return self._restore(rescaled - self.basis.synthesize(rest * is_noise), factor)

        return map_tiles(of_tile, self._tiles(complete))

    def remoteness(self, values: Tensor) -> Tensor:
        """(n,) the energy that the shape scores do not see; NaN for an empty curve."""

        def of_tile(tile: Tensor) -> Tensor:
            residuals = _without(self._deviations(*self._complete(tile)), self._span)
            return residuals.square_().sum(1) / _observed_share(tile)[:, 0]

        return map_tiles(of_tile, self._tiles(values))

    def for_features(self, values: Tensor, name: str) -> Tensor:
        """Complete curves (n, m): in the data's units for a user's own features."""
        rescaled, factor = self._amplitude.rescale(values)
        if name != OWN:
            return for_features(rescaled, self._amplitude, self._factors)
        return values.where(
            ~values.isnan(), self._restore(_bridged(rescaled, self._factors), factor)
        )

    def with_features(self, own: OwnFeatures, device: torch.device) -> "FeatureProjection":
        return FeatureProjection(self._calibration, self._wavelet, device, own)

    def leverage(self) -> Tensor:
        """(m,) the share of each wavelet coefficient that lies in the subspace."""
        return self.basis.analyze(self._span.T).square().sum(0)

    @property
    def _height(self) -> int:
        return tile_height(max(self.basis.length, len(self._axes) ** 2 // 4))

    def _tiles(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.split(self._height)

    def _complete(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The rescaled curves (n, m) with their gaps filled, and the factor (n, 1) of each."""
        rescaled, factor = self._amplitude.rescale(values)
        return self._factors.complete(rescaled), factor

    def _restore(self, rescaled: Tensor, factor: Tensor) -> Tensor:
        return rescaled / factor + self._amplitude.center

    def _deviations(self, rescaled: Tensor, factor: Tensor) -> Tensor:
        """With their amplitudes restored, which the energy scores are there to see."""
        return rescaled / (factor * self._amplitude.radius)

    def _energies(self, deviations: Tensor) -> Tensor:
        def of_tile(tile: Tensor) -> Tensor:
            return self.basis.analyze(_without(tile, self._span)).square_() @ self._bands

        return map_tiles(of_tile, self._tiles(deviations))

    def _points(self, values: Tensor) -> Tensor:
        rescaled, factor = self._complete(values)
        shape = self._factors.whitened(rescaled) @ self._axes
        energy = Energy(*(self._calibration[name] for name in Energy._fields))
        if not energy.energy_weights.shape[1]:
            return shape
        share = _observed_share(values)
        texture = energy.scores(self._energies(self._deviations(rescaled, factor)) / share)
        return torch.cat([shape, texture.nan_to_num(0.0, 0.0, 0.0) * share], 1)

    def _covariance(self, missing: Tensor) -> Tensor:
        """(g, d, d) of the points. An energy score's variance is taken as the share missing."""
        rank, energy_rank = self._axes.shape[1], self._calibration["energy_weights"].shape[1]
        share = missing.double().mean(1, keepdim=True)
        covariance = torch.diag_embed(share.repeat(1, rank + energy_rank))
        of_scores = self._factors.score_covariance(missing)
        covariance[:, :rank, :rank] = self._axes.T @ of_scores @ self._axes
        return covariance


class FeatureProjection(Projection):
    """A curve's point is its scores of some features. The values' directions serve all the rest."""

    def __init__(
        self, calibration: Calibration, wavelet: str, device: torch.device, own: OwnFeatures | None
    ) -> None:
        super().__init__(calibration, wavelet)
        self._scores = FeatureScores(calibration, device, own)

    def _points(self, values: Tensor) -> Tensor:
        scores = self._scores.scores(self.for_features(values, self._scores.name))
        return scores * (1 - self._doubt(values.isnan()))

    def _covariance(self, missing: Tensor) -> Tensor:
        return torch.diag_embed(
            self._doubt(missing).expand(-1, len(self._calibration["feature_variances"]))
        )

    def _doubt(self, missing: Tensor) -> Tensor:
        """(n, 1) the variance of the scores' errors, which is taken from the share missing."""
        return missing.double().mean(1, keepdim=True) ** 2


def projection_of(
    calibration: Calibration, wavelet: str, device: torch.device, features: str
) -> Projection:
    if "feature_weights" not in calibration:
        return Projection(calibration, wavelet)
    own = features if isinstance(features, OwnFeatures) else None
    return FeatureProjection(calibration, wavelet, device, own)


def for_features(rescaled: Tensor, amplitude: Amplitude, factors: Factors) -> Tensor:
    """Rescaled curves (n, m) with their gaps filled, and the shape of their centre put back."""
    return (
        _bridged(rescaled, factors)
        + (amplitude.center - amplitude.center.mean()) / amplitude.radius
    )


def _bridged(rescaled: Tensor, factors: Factors) -> Tensor:
    """Gaps filled so that they meet the observed points, as a feature would notice a jump."""
    if not rescaled.isnan().any():
        return rescaled
    directions, centered = factors.directions, factors.complete(rescaled) - factors.offset
    smooth = centered @ directions @ directions.T + factors.offset
    return smooth + fill_gaps(rescaled - smooth)


def _surrogates(complete: Tensor, count: int) -> Iterator[Tensor]:
    """Gaussian curves (count, m) with the mean and covariance of these (n, m), in tiles."""
    mean = complete.mean(0)
    root = (complete - mean).div_(len(complete) ** 0.5)
    weights = random.normal((count, len(complete)), complete, random.seeded(0))
    return (torch.addmm(mean, tile, root) for tile in weights.split(len(complete)))


def _observed_share(values: Tensor) -> Tensor:
    """(n, 1)"""
    return 1 - count_gaps(values).double()[:, None] / values.shape[1]


def _without(curves: Tensor, directions: Tensor) -> Tensor:
    """What is left of curves (n, m) beside some orthonormal directions (m, r)."""
    return torch.addmm(curves, curves @ directions, directions.T, alpha=-1)

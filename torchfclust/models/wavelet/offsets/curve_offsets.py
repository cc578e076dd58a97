"""A background, and an offset for each curve (Ray 2006, chapter II).

    background ~ N(0, background_variance)                            μ, s₀²
    offset_i ~ N(0, offset_scale · variance_k)                        τ, s₁²

The state holds "background" (chain, 1, part), and the two variances as (chain, 1). The offsets are
drawn only to update their scale. Labels are drawn with them integrated out, or would mix slowly.
"""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import Calibration, State
from torchfclust.kernels.allocation.slots import indicator
from torchfclust.kernels.families.nig import LOG_TWO_PI
from torchfclust.models.scale_prior import ScalePrior
from torchfclust.models.wavelet.offsets.mean_levels import MeanLevels


class CurveOffsets:
    """`sizes` (1 or chain, 1, part) is the number of points in each part."""

    def __init__(self, calibration: Calibration, sizes: Tensor) -> None:
        self.scale_prior = ScalePrior.read(calibration, "offset", sizes.device)
        self.background_prior = ScalePrior.read(calibration, "background", sizes.device)
        self._size, self._parts = sizes.mean(-1), sizes.shape[-1]

    def inflation(self, state: State) -> Tensor:
        return (1 + self._size * state["offset_scale"])[..., None]

    def draw_scale(self, levels: MeanLevels, generator: Generator) -> State:
        offsets = levels.draw_offsets(generator)
        squares = offsets.square().sum((1, 2))[:, None] / self._size
        return {"offset_scale": self.scale_prior.draw(offsets[0].numel(), squares, generator)}

    def draw_background(self, state: State, levels: MeanLevels, generator: Generator) -> State:
        """With the clusters' mean levels integrated out, since they trade off against it."""
        counts = levels.counts[..., None]
        members = indicator(levels.labels, counts.shape[1], counts.dtype)
        sums = members @ (levels.residuals + state["background"])
        weight = 1 / (levels.noise * (counts * levels.slab_scale + levels.inflation))
        precision = (weight * counts).sum(1) + 1 / state["background_variance"]
        noise = random.normal(precision.shape, precision, generator)
        background = (weight * sums).sum(1) / precision + noise * precision.rsqrt()
        squares = background.square().sum(1, keepdim=True)
        return {
            "background": background[:, None],
            "background_variance": self.background_prior.draw(self._parts, squares, generator),
        }

    def typical(self, chains: int) -> State:
        return {
            "offset_scale": self.scale_prior.typical(chains),
            "background_variance": self.background_prior.typical(chains),
            "background": self._size.new_zeros(chains, 1, self._parts),
        }

    def simulate(self, chains: int, generator: Generator) -> State:
        variance = self.background_prior.simulate(chains, generator)
        noise = random.normal((chains, 1, self._parts), variance, generator)
        return {
            "offset_scale": self.scale_prior.simulate(chains, generator),
            "background_variance": variance,
            "background": noise * variance.sqrt()[..., None],
        }

    def log_density(self, state: State) -> Tensor:
        variance = state["background_variance"]
        each = state["background"][:, 0].square() / variance + torch.log(variance) + LOG_TWO_PI
        priors = self.scale_prior.log_density(state["offset_scale"])
        return priors + self.background_prior.log_density(variance) - each.sum(1) / 2

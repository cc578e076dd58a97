"""A curve's mean level, the average of its points, is all that an offset can change.

    level_i = shift_i + mean_k + error_i,     error_i ~ N(0, inflation · noise_k)

The shift is the background plus the spatial offset. The curve's own offset is integrated out, and
inflates the noise. A curve that was stacked has a mean level for each part.
"""

from typing import NamedTuple

from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.slots import pick


class MeanLevels(NamedTuple):
    """What the offsets' updates read of a state, in float64 and standardised units.

    Attributes:
        residuals: (chain, n, part) the curves' mean levels less the shift.
        means, noise: (chain, slot, part) a cluster's mean level, and the variance that its white
            noise gives a curve's mean level.
        slab_scale: (chain, 1, 1) the prior variance of `means` over `noise`.
        inflation: (chain, 1, 1)
    """

    residuals: Tensor
    labels: Tensor
    counts: Tensor
    means: Tensor
    noise: Tensor
    slab_scale: Tensor
    inflation: Tensor

    def draw_offsets(self, generator: Generator) -> Tensor:
        """(chain, n, part) each curve's own offset, over the standard deviation of `noise`."""
        noise, share = pick(self.noise, self.labels), 1 - 1 / self.inflation
        errors = (self.residuals - pick(self.means, self.labels)) * noise.rsqrt()
        return share * errors + share.sqrt() * random.normal(errors.shape, errors, generator)

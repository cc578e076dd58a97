"""A curve's height, its mean value, is all that an offset can change.

    height_i = shift_i + mean_k + error_i,     error_i ~ N(0, inflation · noise_k)

The shift is the background plus the spatial offset. The curve's own offset is integrated out, and
inflates the noise. A curve that was stacked has a height for each part.
"""

from typing import NamedTuple, Protocol

from torch import Generator, Tensor

from torchfclust.interface import State


class Heights(NamedTuple):
    """In float64 and standardised units.

    Attributes:
        residuals: (chain, n, part) the heights less the shift.
        means, noise: (chain, slot, part) a cluster's mean height, and the variance that its white
            noise gives a height.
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


class OffsetPart(Protocol):
    """One contribution to the shift, with the hyperparameters that it keeps in the state."""

    def typical(self, chains: int) -> State: ...

    def simulate(self, chains: int, generator: Generator) -> State: ...

    def shift(self, state: State) -> Tensor:
        """(chain, n or 1, part)"""

    def log_density(self, state: State) -> Tensor: ...

    def trace(self, state: State, unit: float) -> dict[str, Tensor]:
        """`unit` takes a standardised height to the data's units."""

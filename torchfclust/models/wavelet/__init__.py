"""Ray and Mallick's mixture of curves in a wavelet basis."""

from torchfclust.models.wavelet.model import WaveletMixture
from torchfclust.models.wavelet.settings import Besov, Offsets, SpatialOffset

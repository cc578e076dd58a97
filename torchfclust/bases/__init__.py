"""Orthonormal bases for curves."""

from torchfclust.bases.base import Basis, MatrixBasis
from torchfclust.bases.lifting import LiftedBasis
from torchfclust.bases.spline import SplineBasis
from torchfclust.bases.stacked import StackedBasis
from torchfclust.bases.wavelet import WaveletBasis

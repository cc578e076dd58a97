"""Orthonormal bases for curves."""

from torchfclust.bases.wavelet import WaveletBasis

__all__ = ["WaveletBasis"]

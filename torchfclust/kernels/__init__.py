"""Batched MCMC kernels: pure functions of tensors and a generator, with the chain axis first.

docs/kernels.md builds a sampler from them.
"""

from torchfclust.kernels.allocation import allocate
from torchfclust.kernels.anchors import Anchors
from torchfclust.kernels.concentration import draw_concentration
from torchfclust.kernels.family import ClusterFamily
from torchfclust.kernels.features import Features
from torchfclust.kernels.nig import ClusterNoise, SharedNoise
from torchfclust.kernels.nig_diagonal import CoefficientNoise
from torchfclust.kernels.niw import NormalInverseWishart
from torchfclust.kernels.partition_laws import FiniteMixtureLaw, PitmanYorLaw
from torchfclust.kernels.spike_slab import (
    Levels,
    SpikeSlab,
    draw_inclusion_log_odds,
    draw_slab_scale,
)
from torchfclust.kernels.split_merge import Partition, split_merge
from torchfclust.kernels.sticks import draw_slot_weights

__all__ = [
    "Anchors",
    "ClusterFamily",
    "ClusterNoise",
    "CoefficientNoise",
    "Features",
    "FiniteMixtureLaw",
    "Levels",
    "NormalInverseWishart",
    "Partition",
    "PitmanYorLaw",
    "SharedNoise",
    "SpikeSlab",
    "allocate",
    "draw_concentration",
    "draw_inclusion_log_odds",
    "draw_slab_scale",
    "draw_slot_weights",
    "split_merge",
]

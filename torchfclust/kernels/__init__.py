"""Batched MCMC kernels: pure functions of tensors and a generator, with the chain axis first.

docs/kernels.md builds a sampler from them.
"""

from torchfclust.kernels.allocation.features import Features
from torchfclust.kernels.allocation.labels import allocate
from torchfclust.kernels.families.base import ClusterFamily
from torchfclust.kernels.families.nig import ClusterNoise, SharedNoise
from torchfclust.kernels.families.nig_diagonal import CoefficientNoise
from torchfclust.kernels.families.niw import NormalInverseWishart
from torchfclust.kernels.families.spike_slab import (
    Levels,
    SpikeSlab,
    draw_inclusion_log_odds,
    draw_slab_scale,
)
from torchfclust.kernels.partition_priors.concentration import draw_concentration
from torchfclust.kernels.partition_priors.exchangeable import FiniteMixtureLaw, PitmanYorLaw
from torchfclust.kernels.partition_priors.sticks import draw_slot_weights
from torchfclust.kernels.split_merge.anchors import Anchors
from torchfclust.kernels.split_merge.move import Partition, split_merge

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

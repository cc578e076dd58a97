"""The tensors that pass between a model and the runner."""

import math

from torch import Tensor

State = dict[str, Tensor]
"""All that changes as chains run, with the chain axis first. It always holds "labels"."""

Moves = dict[str, tuple[Tensor, Tensor]]
"""For each kind of Metropolis move, which were accepted and which proposed: (chain, proposal)."""

Calibration = dict[str, Tensor]
"""A model's empirical-Bayes estimates, such as a centre, a scale and default priors. They are
saved with a run, so that it means the same on another machine and in a later version."""

Ladder = tuple[float, ...]
"""The powers of the likelihood in parallel tempering, falling from 1. Each chain has a replica at
each, and the state's first axis runs through all the chains at one power, then at the next."""

UNTEMPERED: Ladder = (1.0,)

# A calibration's "sharpness" is the largest squared norm over the least variance. Past this,
# float32 rounds a log likelihood by more than 0.01.
_SHARPEST_FOR_FLOAT32 = 1e5
# With more curves than this, the rounding of their sums matters more, and it grows with √n.
_CURVES_SUMMED_FREELY = 100


def select_chains(state: State, chains: slice | Tensor) -> State:
    return {name: value[chains] for name, value in state.items()}


def is_too_sharp(calibration: Calibration, summed: int = 1) -> bool:
    """Whether float32 is too coarse for the log likelihood of so many curves."""
    limit = _SHARPEST_FOR_FLOAT32 / math.sqrt(max(summed / _CURVES_SUMMED_FREELY, 1))
    return "sharpness" in calibration and bool(calibration["sharpness"].max() > limit)

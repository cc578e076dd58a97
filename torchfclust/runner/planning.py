"""What "auto" comes to: whether a run is compiled, and how many ranks it gets.

The rules read sizes and never a clock, so the same seed gives the same draws.
"""

import torch

from torchfclust import memory
from torchfclust.data import Data
from torchfclust.models import MODELS, Model
from torchfclust.runner.settings import RunSettings
from torchfclust.runner.sharding import teams_of

# Only this model's gain has been measured. The others give up CPU shortcuts to be compiled.
_COMPILED = ("wavelet",)
_DRAWS_THAT_REPAY_COMPILING = 25_000
# Past this many values in all chains, a CPU's time goes to a few large operations. Threads share
# those well, and a compiler has little to fuse.
_MOST_VALUES_OF_A_SMALL_SWEEP = 2**23
# The chains' working bytes times the sweeps of warm-up, past which ranks repay their start.
_WORK_THAT_REPAYS_RANKS = 2**34
_FEWEST_CHAINS_FOR_A_RANK = 4
_MOST_RANKS = 16
_BYTES_OF_A_PROCESS = 6 * 10**8


def compiles(curves: Data, model: Model, settings: RunSettings) -> bool:
    if isinstance(settings.compile, bool):
        return settings.compile
    if settings.shard == "curves" or settings.until_converged or model.name not in _COMPILED:
        return False
    is_long = (settings.draws or 0) >= _DRAWS_THAT_REPAY_COMPILING
    return is_long and (settings.device.startswith("cuda") or _is_small(curves, settings))


def ranks_on_cpu(curves: Data, model: Model, settings: RunSettings) -> int:
    """Several, where a sweep is many small operations, which threads cannot share.

    It reads the length of warm-up and not the draws, so an extended run is like an unbroken one.
    """
    chains = settings.chains
    work = model.memory_needed(curves, chains) - model.memory_needed(curves, 0)
    # Another process could not import a model of the user's own.
    is_ours = type(model) in MODELS.values()
    is_long = work * settings.warmup >= _WORK_THAT_REPAYS_RANKS
    if not (is_ours and is_long and _is_small(curves, settings)):
        return 1
    most = min(torch.get_num_threads(), chains // _FEWEST_CHAINS_FOR_A_RANK, _MOST_RANKS)
    each = _BYTES_OF_A_PROCESS + model.memory_needed(curves, 0)
    fitting = (
        ranks
        for ranks in range(most, 1, -1)
        if chains % (ranks * teams_of(model)) == 0 and memory.fits(2 * (ranks * each + work))
    )
    return next(fitting, 1)


def _is_small(curves: Data, settings: RunSettings) -> bool:
    return settings.chains * curves.values.numel() <= _MOST_VALUES_OF_A_SMALL_SWEEP

"""What "auto" comes to: the engine, whether sweeps are compiled, and how much work one may be.

The rules read sizes and never a clock, so the same seed gives the same draws.
"""

from torchfclust.data import Data
from torchfclust.errors import InputError
from torchfclust.interface import Model, Problem, require
from torchfclust.runner.settings import RunSettings

# Costs are in the units of `Model.scan_cost`. Above this one, matrix products beat loops.
_MOST_FUSED_COST = 3e7
# These bound the work in a sweep, so that Ctrl-C is soon answered.
_MOST_COST_OF_A_CHAIN, _MOST_COST_OF_A_SWEEP = 1.2e8, 2e9
# A sweep of all the chains that takes no longer than keeping its draw.
_SLIGHT_COST = 5e6
_DRAWS_THAT_REPAY_COMPILING = 25_000


def engine(problem: Problem, settings: RunSettings) -> str:
    """For settings whose device is known."""
    if settings.engine == "tensor":
        return "tensor"
    curves, model, calibration = problem
    if settings.engine == "fused":
        require(model.fuse)
    cost = model.scan_cost(curves, calibration)
    obstacles = [
        cost is None and f"it does not cover this {type(model).__name__}; see docs/sampler.md",
        settings.device != "cpu" and f"it runs on a CPU, and not on {settings.device}",
        settings.rank_count > 1 and "it shares the chains between threads, and not between ranks",
        settings.compile is True and "compile is for the tensor engine",
    ]
    obstacle = next((each for each in obstacles if each), None)
    if settings.engine == "fused" and obstacle:
        raise InputError(f"the fused engine cannot be used: {obstacle}")
    is_small = cost is not None and cost <= _MOST_FUSED_COST
    return "fused" if settings.engine == "fused" or (is_small and not obstacle) else "tensor"


def may_fuse(curves: Data, model: Model, settings: RunSettings) -> bool:
    """A guess at `engine` from before the model is calibrated."""
    is_on_cpu = settings.device == "cpu" and settings.rank_count == 1
    if settings.engine != "auto":
        return is_on_cpu and settings.engine == "fused"
    return is_on_cpu and engine(Problem(curves, model, {}), settings) == "fused"


def passes(problem: Problem, chains: int) -> tuple[int, int]:
    """How many scans of a chain cost little beside keeping a draw, and the most, over all its
    replicas, that warm-up may put in a sweep."""
    curves, model, calibration = problem
    # Warm-up judges its plan by the clusters' sizes, so it tunes only a model of partitions.
    cost = model.scan_cost(curves, calibration) if model.draws_partitions else None
    if cost is None:
        return 1, 1
    most = min(_MOST_COST_OF_A_CHAIN, _MOST_COST_OF_A_SWEEP / chains)
    return max(1, int(_SLIGHT_COST / chains / cost)), max(1, int(most / cost))


def compiles(model: Model, settings: RunSettings) -> bool:
    if isinstance(settings.compile, bool):
        return settings.compile
    if settings.shard == "curves" or settings.until_converged or not model.repays_compiling:
        return False
    is_long = (settings.draws or 0) >= _DRAWS_THAT_REPAY_COMPILING
    return is_long and settings.device.startswith("cuda")

"""What "auto" comes to: the engine, whether sweeps are compiled, and how much work one may be.

The rules read sizes and never a clock, so the same seed gives the same draws.
"""

from torchfclust.data import Data
from torchfclust.errors import InputError
from torchfclust.models import Model
from torchfclust.models.base import Calibration
from torchfclust.models.partition_prior import MixtureModel
from torchfclust.runner.settings import RunSettings

# These are in the units of `Model.scan_cost`. Past the first, matrix products beat loops. The
# others bound a sweep of one chain, and one of all the chains, so that Ctrl-C is soon answered.
_MOST_FUSED_COST = 3e7
_MOST_COST_OF_A_CHAIN, _MOST_COST_OF_A_SWEEP = 5e7, 2e9
# A sweep of all the chains that takes no longer than keeping its draw.
_SLIGHT_COST = 5e6
# Only this model's gain has been measured.
_COMPILED = ("wavelet",)
_DRAWS_THAT_REPAY_COMPILING = 25_000


def engine(curves: Data, model: Model, calibration: Calibration, settings: RunSettings) -> str:
    """For settings whose device is known."""
    if settings.engine == "tensor":
        return "tensor"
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
    return is_on_cpu and engine(curves, model, {}, settings) == "fused"


def passes(curves: Data, model: Model, calibration: Calibration, chains: int) -> tuple[int, int]:
    """How many scans of a chain cost little beside keeping a draw, and the most, over all its
    replicas, that warm-up may put in a sweep."""
    cost = model.scan_cost(curves, calibration) if isinstance(model, MixtureModel) else None
    if cost is None:
        return 1, 1
    most = min(_MOST_COST_OF_A_CHAIN, _MOST_COST_OF_A_SWEEP / chains)
    return max(1, int(_SLIGHT_COST / chains / cost)), max(1, int(most / cost))


def compiles(model: Model, settings: RunSettings) -> bool:
    if isinstance(settings.compile, bool):
        return settings.compile
    if settings.shard == "curves" or settings.until_converged or model.name not in _COMPILED:
        return False
    is_long = (settings.draws or 0) >= _DRAWS_THAT_REPAY_COMPILING
    return is_long and settings.device.startswith("cuda")

"""All that the runner and the summaries know of a model. Start reading at `model.py`."""

from torchfclust.interface.capabilities import UnsupportedError, offers, optional, require
from torchfclust.interface.estimates import estimated_once, estimating_device, shared_estimates
from torchfclust.interface.fused import FusedSampler, Sweep, seeds_for
from torchfclust.interface.model import (
    DataT,
    Model,
    Problem,
    Settings,
    built_in_models,
    built_in_with,
    model_named,
)
from torchfclust.interface.sampler import Bridge, Sampler, Stepper
from torchfclust.interface.state import (
    UNTEMPERED,
    Calibration,
    Ladder,
    Moves,
    State,
    is_too_sharp,
    select_chains,
)

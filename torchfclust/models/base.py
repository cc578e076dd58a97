"""What every model offers the runner.

A `Model` is a frozen set of settings. Bound to data it becomes a `Sampler`, which holds nothing
that changes: all of that is in a `State`, a flat set of tensors with the chain axis first.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data import Data
from torchfclust.errors import InputError
from torchfclust.kernels.shard import PartialShard

DataT = TypeVar("DataT", bound=Data)

State = dict[str, Tensor]
"""Always holds "labels": (chain, n), unless the sampler is a `TieSampler`."""

Moves = dict[str, tuple[Tensor, Tensor]]
"""For each kind of Metropolis move, which were accepted and which proposed: (chain, proposal)."""

Calibration = dict[str, Tensor]
"""What a model takes from the data before sampling: centre, scale, default priors. It is saved
with a run, so that the run means the same on another machine and in a later version."""

Ladder = tuple[float, ...]
"""The powers of the likelihood in parallel tempering, falling from 1. Each chain has a replica at
each, and the state's first axis runs through all the chains at one power, then at the next."""

UNTEMPERED: Ladder = (1.0,)

# A calibration's "sharpness" is the largest squared norm over the least variance. Past this,
# float32 rounds a log likelihood by more than 0.01.
_SHARPEST_FOR_FLOAT32 = 1e5
# Past this many curves the rounding of their sums is the limit, and it grows with √n.
_CURVES_SUMMED_FREELY = 100


def select_chains(state: State, chains: slice | Tensor) -> State:
    return {name: value[chains] for name, value in state.items()}


def is_too_sharp(calibration: Calibration, summed: int = 1) -> bool:
    """For float32 to score a curve, or to hold the sum of so many."""
    limit = _SHARPEST_FOR_FLOAT32 / math.sqrt(max(summed / _CURVES_SUMMED_FREELY, 1))
    return "sharpness" in calibration and bool(calibration["sharpness"].max() > limit)


class Bridge(Protocol):
    """Lets two settings of a model be compared on what they share: the labels and the gaps.

    A weight is the joint density of the data and a state, over the density with which the model's
    other quantities would be proposed, given the shared ones. Weights are logs, (chain,).
    """

    def shared(self, state: State) -> State: ...

    def weigh_own(self, state: State) -> Tensor: ...

    def weigh_proposed(self, shared: State, generator: Generator) -> Tensor: ...


class Sampler(ABC):
    """A model bound to data, on one device."""

    can_be_captured = True
    """Whether a sweep calls nothing that waits for a GPU, as a CUDA graph needs."""

    can_temper = False
    """Whether `models.tempering` can run replicas of its chains."""

    @abstractmethod
    def init(self, labels: Tensor, generator: Generator) -> State:
        """A state that starts from these labels (chain, n)."""

    @abstractmethod
    def step(
        self, state: State, generator: Generator, *, jump: bool = True, recount: bool = True
    ) -> tuple[State, Moves]:
        """One sweep of every chain. Shapes stay fixed, and nothing waits for the device.

        Args:
            jump: whether to include the moves that change many labels at once.
            recount: whether running sums must start afresh, and so shed their rounding errors.
        """

    def prepare(self) -> None:  # noqa: B027
        """Build now whatever the first sweep would, while Ctrl-C can still interrupt it."""

    def is_settled(self, state: State) -> bool:
        """Whether the chains agree so closely that jumps have little left to find."""
        return False

    def search(self, state: State, generator: Generator) -> State:
        """Moves for warm-up only, which keep the shapes but need not keep the posterior."""
        return state

    @abstractmethod
    def adapt(self, state: State, generator: Generator, *, warming_up: bool) -> State:
        """Change the state's shapes if the chains need it. Runs between sweeps, now and then.

        It takes any number of chains, and returns `state` itself if nothing changes.
        """

    @abstractmethod
    def log_joint(self, state: State) -> Tensor:
        """The log posterior (chain,) up to a constant, with the atoms integrated out."""

    @abstractmethod
    def trace(self, state: State) -> dict[str, Tensor]:
        """Quantities (chain,) that do not depend on how the clusters are numbered."""

    @abstractmethod
    def simulate_state(self, chains: int, generator: Generator) -> State:
        """Independent draws from the prior."""

    @abstractmethod
    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        """One data set for each chain, drawn from the likelihood, in the form `observe` takes."""

    @abstractmethod
    def observe(self, data: Tensor) -> Self:
        """This sampler with other data for each chain, but the same priors and the same gaps."""

    def hold_only(self, shard: PartialShard) -> None:
        """Sample with the other curves in other processes. Call it before anything else.

        `init` still takes the labels of all the curves. See `Model.columns_of_curves`.
        """
        raise NotImplementedError

    def draw_missing(self, states: list[State], new: Data | None, generator: Generator) -> Tensor:
        """(draw, q) the missing points of new curves, or else of the fitted ones, in order."""
        raise InputError("this model has no bands for missing points; WaveletMixture has")


class PartitionSampler(Sampler):
    """One whose every draw is a partition of the curves.

    These methods read kept states on the CPU, and answer in the data's units.
    """

    @abstractmethod
    def draw_cluster_curves(
        self, state: State, slots: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """For slots (chain, i), a mean curve and a new curve: both (chain, i, m)."""

    @abstractmethod
    def denoised(self, states: list[State]) -> Tensor:
        """The curves (n, m) without their noise."""

    @abstractmethod
    def imputed(self, states: list[State]) -> Tensor:
        """The posterior mean of the missing points, row by row."""

    @abstractmethod
    def estimates(self, states: list[State]) -> dict[str, Tensor]:
        """Posterior means of the model's own quantities, by name."""

    @abstractmethod
    def predict(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        """For each state, the probability (chain, slot + 1, new) that new curves join each slot
        or, last, open a new cluster."""

    @abstractmethod
    def log_likelihood_of(self, labels: Tensor, state: State) -> Tensor:
        """(chain,) of the data, given one partition (n,) and each chain's hyperparameters."""

    def bridge(self, states: list[State]) -> Bridge:
        raise InputError("Bayes factors compare two settings of a WaveletMixture")


class Sweep(NamedTuple):
    """What a fused sweep gives.

    Attributes:
        state: the entries that the next sweep reads.
        trace: what `Sampler.trace` gives for the untempered chains.
        moves: as counts (chain, 1).
    """

    state: State
    trace: State
    moves: Moves


def seeds_for(state: State, ladder: Ladder, generator: Generator) -> Tensor:
    """(1, chain) for one fused sweep."""
    labels = state["labels"]
    return random.integers(2**32, (1, len(labels) // len(ladder)), labels, generator)


class FusedSampler(ABC):
    """A sampler's twin for the fused engine: the same posterior and state, on a CPU.

    Making one compiles its kernel, or loads it from the disk cache.
    """

    can_temper = can_search = False

    def start(self, state: State, generator: Generator) -> State:
        """What the tensor sampler's `init` gave, made ready for the first sweep."""
        return state

    def search(self, state: State, generator: Generator, effort: int = 1) -> State:
        """For warm-up only: let each untempered chain move to a mode that is clearly better.

        Its time grows in proportion to `effort`.
        """
        return state

    @abstractmethod
    def sweeps(self, state: State, seeds: Tensor, scans: int, ladder: Ladder) -> list[Sweep]:
        """Sweeps of so many scans of every replica, leaving `state` as it is.

        `seeds` (sweep, chain) are below 2³². The draws depend on them alone, and not on how the
        sweeps are divided between calls.
        """

    def sweep(
        self, state: State, generator: Generator, scans: int = 1, ladder: Ladder = UNTEMPERED
    ) -> Sweep:
        return self.sweeps(state, seeds_for(state, ladder, generator), scans, ladder)[0]

    @abstractmethod
    def complete(self, state: State, generator: Generator) -> State:
        """With the entries that `sweep` leaves out, so that the tensor sampler could go on.

        It changes none that `sweep` reads, so the draws do not depend on when it is called.
        """


@dataclass(frozen=True)
class Settings:
    """Of a model, or of one of its optional parts."""

    def _set(self, **checked: object) -> None:
        """Store checked settings as plain Python values, past the frozen dataclass's guard."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True)
class Model(Settings, ABC, Generic[DataT]):
    """Every model works with no arguments."""

    name: ClassVar[str]
    options: ClassVar[dict[str, type[Settings]]] = {}
    takes_profiles: ClassVar[bool] = False
    reads_covariates: ClassVar[bool] = False
    fewest_curves: ClassVar[int] = 2

    def check_chains(self, chains: int) -> None:
        """Refuse a number of chains that does not suit the settings."""

    def columns_of_curves(self, curves: DataT) -> dict[str, Tensor]:
        """To shard the curves: the state's entries whose axis 1 runs through them in order, and
        how many columns (n,) each curve has there."""
        raise InputError(
            f"{type(self).__name__} cannot shard its curves; WaveletMixture and SubspaceMixture "
            "can, and every model can shard its chains"
        )

    @abstractmethod
    def resolve(self, curves: DataT) -> Self:
        """Check that the model suits the data, and spell out the settings left to their default."""

    def memory_needed(self, curves: DataT, chains: int) -> int:
        """Roughly the most bytes that a resolved model's sampler holds at once, tiles aside.

        It is asked before anything large is built. The data and the kept draws are not counted.
        """
        return 16 * curves.values.numel() + 128 * chains * len(curves)

    @abstractmethod
    def calibrate(self, curves: DataT) -> Calibration: ...

    @abstractmethod
    def bind(
        self, curves: DataT, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> Sampler:
        """`dtype` is that of the large products; sums over clusters are always float64."""

    def scan_cost(self, curves: DataT, calibration: Calibration) -> float | None:
        """Roughly the arithmetic operations in one fused scan of one chain, or None if the fused
        engine does not cover these settings. With an empty `calibration` it is a guess."""
        return None

    def fuse(self, sampler: Any) -> FusedSampler:
        """The twin of what `bind` gave on a CPU, for a model that has a `scan_cost`."""
        raise NotImplementedError

    def needs_float64(self, calibration: Calibration, n: int) -> bool:
        """Whether rounding in float32 would distort the posterior of these n curves."""
        return is_too_sharp(calibration, n)

    def remarks(self) -> list[str]:
        """A sentence for each option of a resolved model that a reader should know about."""
        return []

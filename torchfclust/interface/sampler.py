"""A model bound to data: three methods that it must have, and the capabilities that it may."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol, Self

from torch import Generator, Tensor

from torchfclust.data import Data
from torchfclust.interface.capabilities import optional
from torchfclust.interface.state import Ladder, Moves, State
from torchfclust.kernels.allocation.shard import PartialShard


class Bridge(Protocol):
    """Lets two settings of a model be compared on what they share: the labels and the gaps.

    A weight is the joint density of the data and a state, over the density with which the model's
    other quantities would be proposed, given the shared ones. Weights are logs, (chain,).
    """

    def shared(self, state: State) -> State: ...

    def weigh_own(self, state: State) -> Tensor: ...

    def weigh_proposed(self, shared: State, generator: Generator) -> Tensor: ...


class Stepper(Protocol):
    """What the tensor engine advances: a `Sampler`, or tempered replicas of one."""

    def step(self, state: State, generator: Generator) -> tuple[State, Moves]: ...

    def adapt(self, state: State, generator: Generator, *, warming_up: bool) -> State: ...


class Sampler(ABC):
    """A model bound to data, on one device. Write `init`, `step` and `log_joint`.

    A sampler holds nothing that changes. All of that is in the state: a dictionary of tensors with
    the chain axis first, among them "labels" (chain, n), whole numbers from 0 to n - 1. Draw every
    random number from the generator that is passed in, or seeds and resuming will not be exact.

    The methods that serve results read kept states on the CPU, and answer in the data's units.
    There, a "slot" is a value that the labels can take, whether or not a curve has it.
    """

    model_name = "this model"

    can_be_captured = True
    """Whether a sweep calls nothing that waits for a GPU, as a CUDA graph needs."""

    can_temper = False
    """Whether `tempered` works for these data."""

    @abstractmethod
    def init(self, labels: Tensor, generator: Generator) -> State:
        """The first state, from starting labels (chain, n), which may be on the CPU."""

    @abstractmethod
    def step(self, state: State, generator: Generator) -> tuple[State, Moves]:
        """One sweep of every chain, which leaves the tensors of `state` as they are.

        It may take two keywords, which are False when a sweep can do with less: `split_merge`,
        whether to propose moves of many labels at once, and `recount`, whether running sums must
        start afresh to shed their rounding errors.

        Returns:
            The next state, with the same shapes. And for each kind of Metropolis move, by name,
            the masks (chain, proposal) of those accepted and those proposed; {} if there are none.
        """

    @abstractmethod
    def log_joint(self, state: State) -> Tensor:
        """The log posterior (chain,), up to a constant."""

    def trace(self, state: State) -> dict[str, Tensor]:
        """Quantities (chain,) to log and to judge convergence by. A subclass may add to these,
        if its own do not depend on how the clusters are numbered."""
        changes = state["labels"].sort(1).values.diff(dim=1) != 0
        return {"log_posterior": self.log_joint(state), "n_clusters": 1 + changes.sum(1)}

    def estimates(self, states: list[State]) -> dict[str, Tensor]:
        """Posterior means of the model's own quantities, by name."""
        return {}

    def adapt(self, state: State, generator: Generator, *, warming_up: bool) -> State:
        """Change the state's shapes if the chains need it. It runs between sweeps, now and then.

        It takes any number of chains, and returns `state` itself if nothing changes.
        """
        return state

    def count_slots(self, state: State) -> int:
        """A bound on the labels, by which the integer type of kept draws is chosen."""
        return state["labels"].shape[-1]

    def prepare(self) -> None:
        """Build now whatever the first sweep would, while Ctrl-C can still interrupt it."""

    def is_settled(self, state: State) -> bool:
        """Whether the chains agree so closely that split-merge can be proposed less often."""
        return False

    def search(self, state: State, generator: Generator) -> State:
        """Moves for warm-up only, which keep the shapes but need not keep the posterior."""
        return state

    @optional("prediction", "fit the new curves together with the others")
    def predict(self, states: list[State], curves: Data) -> Iterator[Tensor]:
        """For each state, the probability (chain, slot + 1, new) that new curves join each slot
        or, last, open a new cluster."""

    @optional("bands for its clusters")
    def draw_cluster_curves(
        self, state: State, slots: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """For slots (chain, i), a mean curve and a new curve: both (chain, i, m)."""

    @optional("bands for missing points")
    def draw_missing(self, states: list[State], new: Data | None, generator: Generator) -> Tensor:
        """(draw, q) the missing points of new curves, or else of the fitted ones, in order."""

    @optional("denoising")
    def denoised(self, states: list[State]) -> Tensor:
        """The curves (n, m) without their noise."""

    @optional("imputation")
    def imputed(self, states: list[State]) -> Tensor:
        """(q,) the posterior mean of the missing points, row by row."""

    @optional("scoring a partition")
    def log_likelihood_of(self, labels: Tensor, state: State) -> Tensor:
        """(chain,) of the data, given one partition (n,) and each chain's hyperparameters."""

    @optional("Bayes factors")
    def bridge(self, states: list[State]) -> Bridge:
        """This run's side of a comparison by bridge sampling."""

    @optional("simulation")
    def simulate_state(self, chains: int, generator: Generator) -> State:
        """Independent draws from the prior."""

    @optional("simulation")
    def simulate_data(self, state: State, generator: Generator) -> Tensor:
        """(chain, ...) a data set from each chain's likelihood, with NaN for any unimputed gaps."""

    @optional("simulation")
    def observe(self, data: Tensor) -> Self:
        """This sampler with those data sets, but the same priors and the same gaps."""

    @optional("sharding its curves", "shard the chains")
    def hold_only(self, shard: PartialShard) -> None:
        """Sample with the other curves in other processes. It is called before anything else.

        `init` still takes the labels of all the curves. See `Model.columns_of_curves`.
        """

    @optional("tempering")
    def tempered(self, ladder: Ladder) -> Stepper:
        """What advances a replica of every chain at each power of the likelihood."""

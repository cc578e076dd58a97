"""Who takes part, and in what. To add a contender, write an `Entrant` and list it here."""

import importlib.util
import pkgutil
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from scripts.benchmark.cases import Case
from scripts.benchmark.entrant import Entrant, Task
from scripts.benchmark.ours import OurRank, Ours
from scripts.benchmark.product import Product

URN, DPGMM, JAGS, PRODUCT = "Numba urn", "dpgmm", "JAGS", "Bare matrix product"
_FEW_VALUES = 10**6


@dataclass(frozen=True)
class Contender:
    """
    Attributes:
        build: makes the entrant. It is sent to another process, so it must pickle.
        contests: among "speed" and "search", on well-separated clusters; "mixing", on overlapping
            ones; and "fit", for what is not a sampler.
        is_ours: whether the targets are checked for it.
        one_process_a_core: whether to build a single-threaded entrant for each core.
        period: it is timed over multiples of so many sweeps, as its sweeps are not all alike.
        patience: it has so many times the case's seconds to gather effective samples.
        module, program: what must be installed.
        too_slow: the contests that it cannot finish on large data.
        device: the only kind on which it takes part.
        compiles: whether it does. On a CPU it then keeps to the sizes that `fit` would compile.
    """

    name: str
    build: Callable[[Task], Entrant]
    contests: tuple[str, ...]
    is_ours: bool = False
    one_process_a_core: bool = False
    period: int = 1
    patience: float = 1
    module: str | None = None
    program: str | None = None
    too_slow: tuple[str, ...] = ()
    device: str | None = None
    compiles: bool = False

    def suits(self, task: Task, *, may_compile: bool) -> bool:
        if self.device and not task.device.startswith(self.device):
            return False
        is_large_for_a_cpu = task.device == "cpu" and task.case.n * task.case.m > _FEW_VALUES
        return not self.compiles or (may_compile and not is_large_for_a_cpu)

    def excuse(self, case: Case, contest: str) -> str | None:
        """Why it stays out of one of its contests."""
        if self.module and not importlib.util.find_spec(self.module):
            return f"the Python package `{self.module}` is not installed"
        if self.program and not shutil.which(self.program):
            return f"the program `{self.program}` is not installed"
        if contest in self.too_slow and case.n * case.m > _FEW_VALUES:
            return "a sweep would take minutes at this size"
        return None


def _imported(name: str, task: Task) -> Entrant:
    """A peer's libraries load in its own process alone, so they count in its memory alone."""
    return pkgutil.resolve_name(f"scripts.benchmark.{name}")(task)


CONTENDERS = [
    Contender("torchfclust, warm-up", Ours.at, ("speed", "search"), is_ours=True, period=10),
    Contender(
        "torchfclust, kept draws", partial(Ours.at, keeps_draws=True), ("speed", "mixing"),
        is_ours=True, period=10,
    ),
    Contender(
        "The same, a rank a core", OurRank, ("speed", "mixing"),
        is_ours=True, one_process_a_core=True, period=10, device="cpu",
    ),
    Contender(
        "The same, ranks compiled", partial(OurRank, compile=True), ("speed", "mixing"),
        is_ours=True, one_process_a_core=True, period=10, device="cpu", compiles=True,
    ),
    Contender(
        "The same, compiled", partial(Ours.at, keeps_draws=True, compile=True), ("speed", "mixing"),
        is_ours=True, period=10, device="cuda", compiles=True,
    ),
    Contender(
        URN, partial(_imported, "urn:Urn"), ("speed", "search", "mixing"),
        module="numba", patience=0.5,
    ),
    Contender(
        DPGMM, partial(_imported, "collapsed_gibbs:Dpgmm"), ("speed", "search"),
        module="dpgmm", one_process_a_core=True, too_slow=("search",),
    ),
    Contender(
        JAGS, partial(_imported, "jags:Jags"), ("speed", "search", "mixing"),
        program="jags", one_process_a_core=True, too_slow=("speed", "search"), patience=4,
    ),
    Contender("scikit-learn", partial(_imported, "variational:Variational"), ("fit",)),
    Contender(PRODUCT, Product, ("speed",)),
]  # fmt: skip

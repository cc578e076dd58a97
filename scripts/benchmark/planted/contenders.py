"""The samplers compared, and in what. To add one, write an `Entrant` and list it here."""

import hashlib
import importlib.util
import pkgutil
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from scripts.benchmark.planted.cases import Case
from scripts.benchmark.planted.entrant import Entrant, Task
from scripts.benchmark.planted.ours import Ours, default_engine
from scripts.benchmark.planted.product import Product

OURS, TENSOR = "torchfclust", "torchfclust, tensor engine"
URN, DPGMM, JAGS, PRODUCT = "Numba urn", "dpgmm", "JAGS", "Bare matrix product"
SKLEARN = "scikit-learn"
_FEW_VALUES = 10**6


@dataclass(frozen=True)
class Contender:
    """
    Attributes:
        build: makes the entrant. It is sent to another process, so it must pickle.
        contests: among "speed" and "search", on well-separated clusters; "mixing", on overlapping
            ones; and "fit", for what is not a sampler.
        one_process_a_core: whether to build a single-threaded entrant for each core.
        period: it is timed over multiples of so many sweeps, as its sweeps are not all alike.
        patience: it has so many times the case's seconds to gather effective samples.
        module, program: what must be installed.
        too_slow: the contests that it cannot finish on large data.
        suits: whether it takes part in a task at all.
        environment: the variables to set in its processes.
    """

    name: str
    build: Callable[[Task], Entrant]
    contests: tuple[str, ...]
    one_process_a_core: bool = False
    period: int = 1
    patience: float = 1
    module: str | None = None
    program: str | None = None
    too_slow: tuple[str, ...] = ()
    suits: Callable[[Task], bool] = lambda task: True
    environment: Callable[[Task], dict[str, str]] = lambda task: {}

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
    return pkgutil.resolve_name(f"scripts.benchmark.peers.{name}")(task)


def _urn_environment(task: Task) -> dict[str, str]:
    """Numba overlooks a change in another file, so each state of the sources has its own cache."""
    peers = Path(__file__).parents[1] / "peers"
    sources = [peers / "urn.py", *sorted((peers / "polya_urn").glob("*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    cache = peers / "__pycache__" / f"urn-{digest}"
    return {"NUMBA_CACHE_DIR": str(cache), "NUMBA_DISABLE_JIT": str(int(task.is_quick))}


def entering(task: Task) -> list[Contender]:
    return [contender for contender in CONTENDERS if contender.suits(task)]


_SAMPLING = "speed", "search", "mixing"
CONTENDERS = [
    Contender(OURS, Ours.at, _SAMPLING, period=10),
    Contender(
        TENSOR, partial(Ours.at, engine="tensor"), _SAMPLING,
        period=10, suits=lambda task: default_engine(task) == "fused",
    ),
    Contender(
        "torchfclust, compiled", partial(Ours.at, compile=True), ("speed", "mixing"),
        period=10, suits=lambda task: task.device.startswith("cuda") and not task.is_quick,
    ),
    Contender(URN, partial(_imported, "urn:Urn"), _SAMPLING, environment=_urn_environment),
    Contender(
        DPGMM, partial(_imported, "collapsed_gibbs:Dpgmm"), ("speed", "search"),
        module="dpgmm", one_process_a_core=True, too_slow=("search",),
    ),
    Contender(
        JAGS, partial(_imported, "jags:Jags"), _SAMPLING,
        program="jags", one_process_a_core=True, too_slow=("speed", "search"), patience=4,
    ),
    Contender(SKLEARN, partial(_imported, "variational:Variational"), ("fit",)),
    Contender(PRODUCT, Product, ("speed",)),
]  # fmt: skip

"""A model: frozen settings that can be bound to data, and that a saved run finds by name."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from importlib import import_module
from itertools import filterfalse
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Generator, Tensor

from torchfclust.data import Data
from torchfclust.errors import InputError, notify
from torchfclust.interface.capabilities import optional
from torchfclust.interface.fused import FusedSampler
from torchfclust.interface.sampler import Sampler
from torchfclust.interface.state import Calibration, is_too_sharp

DataT = TypeVar("DataT", bound=Data)

# Every subclass of `Model`, in the order of definition.
_DEFINED: list[type["Model"]] = []


@dataclass(frozen=True)
class Settings:
    """Of a model, or of one of its optional parts."""

    def _set(self, **checked: object) -> None:
        """Store checked settings as plain Python values, past the frozen dataclass's guard."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True)
class Model(Settings, ABC, Generic[DataT]):
    """The base class of every model. Write `bind`, which returns a `Sampler`.

    A subclass is a frozen dataclass. Its fields are its settings, and are saved with a run, so they
    are numbers, text, flags, None, tuples of those, or priors such as `Gamma`. A fit calls
    `resolve`, `calibrate` and `bind`, in that order. docs/own-model.md has examples.

    Attributes:
        name: in saved runs and config files; by default the class's own.
        options: the fields that hold settings of their own, and their classes.
        takes_profiles: whether curves may each have their own grid.
        reads_covariates: whether the curves' covariates and neighbours are used.
        fewest_curves: that can be fitted.
        draws_partitions: whether a draw is one partition of the curves.
        repays_compiling: whether `compile="auto"` should compile a long run on a GPU.
        posterior_type: a subclass of `Posterior`, for results of the model's own.
        history_type: a subclass of the runner's `History`, to keep other draws than the usual.
        report_package: one whose report.py has `figures`, and whose report.html extends the
            Jinja template "page.html" to place and caption them.
    """

    name: ClassVar[str]
    options: ClassVar[dict[str, type[Settings]]] = {}
    takes_profiles: ClassVar[bool] = False
    reads_covariates: ClassVar[bool] = False
    fewest_curves: ClassVar[int] = 2
    draws_partitions: ClassVar[bool] = True
    repays_compiling: ClassVar[bool] = False
    posterior_type: ClassVar[type | None] = None
    history_type: ClassVar[type | None] = None
    report_package: ClassVar[str | None] = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.name = vars(cls).get("name", cls.__name__)
        _DEFINED.append(cls)

    @abstractmethod
    def bind(
        self, curves: DataT, calibration: Calibration, device: torch.device, dtype: torch.dtype
    ) -> Sampler:
        """The sampler of these curves on `device`. It is called again to resume or to summarise.

        Args:
            curves: with `values` (n, m) in float64 on the CPU, and NaN for gaps.
            calibration: what `calibrate` gave when the run began.
            dtype: for the large products. Sums over clusters should be float64.
        """

    def resolve(self, curves: DataT) -> Self:
        """Check that the model suits the data, and spell out the settings left to their default."""
        return self

    def calibrate(self, curves: DataT) -> Calibration:
        """Empirical-Bayes estimates, as CPU tensors by name. They are made once, and saved."""
        return {}

    def explain(self, calibration: Calibration) -> str | None:
        """For `posterior.reason`: what `calibrate` chose and why, in a sentence or two."""
        return None

    def check_chains(self, chains: int) -> None:
        """Refuse a number of chains that does not suit the settings."""

    @property
    def chain_groups(self) -> int:
        """How many sets of chains have a posterior of their own."""
        return 1

    def memory_needed(self, curves: DataT, chains: int) -> int:
        """Roughly the most bytes that a resolved model's sampler holds at once, tiles aside.

        It is asked before anything large is built. The data and the kept draws are not counted.
        """
        return 16 * curves.values.numel() + 128 * chains * len(curves)

    def needs_float64(self, calibration: Calibration, n: int) -> bool:
        """Whether rounding in float32 would distort the posterior of these n curves."""
        return is_too_sharp(calibration, n)

    def warm_start(
        self, problem: "Problem", labels: Tensor, sampler: Any, generator: Generator
    ) -> Tensor:
        """Better starting labels (chain, n) than these. All are on the CPU but the sampler."""
        return labels

    def remarks(self) -> list[str]:
        """For the report: a sentence for each setting that a reader should know about."""
        return []

    def figures(self, posterior: Any) -> dict[str, Any]:
        """The model's own Matplotlib figures by name, for the report and TensorBoard.

        One with the name of a common figure replaces it, and None leaves that figure out.
        """
        package = self.report_package  # imported only now, as Matplotlib takes a second
        return import_module(f"{package}.report").figures(posterior) if package else {}

    @optional("sharding its curves", "shard the chains")
    def columns_of_curves(self, curves: DataT) -> dict[str, Tensor]:
        """The state's entries whose axis 1 runs through the curves in order, and how many columns
        (n,) each curve has there."""

    @optional("the fused engine", "use the tensor engine")
    def fuse(self, sampler: Any) -> FusedSampler:
        """The compiled counterpart of what `bind` gave on a CPU. It needs a `scan_cost` too."""

    def scan_cost(self, curves: DataT, calibration: Calibration) -> float | None:
        """Roughly the arithmetic operations in one fused scan of one chain, or None if the fused
        engine does not cover these settings. With an empty `calibration` it is a guess."""
        return None

    @optional("sharing a batch between data sets")
    def bind_many(
        self, problems: Sequence["Problem"], chains: int, device: torch.device, dtype: torch.dtype
    ) -> Sampler:
        """For `fit_many`: one sampler with so many chains for each data set in turn, all padded to
        the most curves. Its trace is "fit" and "noise". It needs a `batch_key` too."""

    def batch_key(self, curves: DataT) -> Hashable:
        """Equal for resolved models that can share a batch, or None if this one cannot."""
        return None


class Problem(NamedTuple):
    """Curves, a resolved model and its calibration: all that fixes a posterior."""

    curves: Data
    model: Model
    calibration: Calibration

    def bind(self, device: torch.device, dtype: torch.dtype) -> Sampler:
        name = type(self.model).__name__
        sampler = self.model.bind(self.curves, self.calibration, device, dtype)
        if not isinstance(sampler, Sampler):
            raise InputError(f"{name}.bind must return a Sampler, not {type(sampler).__name__}")
        sampler.model_name = name
        return sampler


def model_named(name: Any) -> type[Model]:
    """The built-in model of this name, or else the latest that this process has defined.

    Nothing is imported, so a run cannot make its reader execute code.
    """
    known = [each for each in _DEFINED if not inspect.isabstract(each)]
    named = [each for each in known if each.name == name]
    if not named:
        choices = ", ".join(dict.fromkeys(each.name for each in known))
        raise InputError(
            f"there is no model named {name!r} in this process. If it is your own, define or "
            f"import its class first, in Python. Those on hand: {choices}"
        )
    named = [each for each in built_in_models() if each in named] or named
    if len(modules := sorted({each.__module__ for each in named})) > 1:
        notify(
            f"{' and '.join(modules)} each define {name}; that of {named[-1].__module__} is used"
        )
    return named[-1]


def built_in_with(trait: str, value: Any = True) -> str:
    """For advice in a message: the built-in models whose class attribute has this value."""
    suited = (each for each in built_in_models() if getattr(each, trait) == value)
    return " or ".join(each.__name__ for each in suited)


def built_in_models() -> list[type[Model]]:
    ours = (each for each in _DEFINED if each.__module__.startswith("torchfclust."))
    return sorted(filterfalse(inspect.isabstract, ours), key=lambda each: each.name)

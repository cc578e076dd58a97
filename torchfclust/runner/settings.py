"""How long and where to sample."""

from dataclasses import dataclass
from typing import Any

import torch

from torchfclust.checks import flag, one_of, whole_number
from torchfclust.errors import InputError

DEFAULT_DRAWS = 700
FIRST_CONVERGENCE_CHECK = 100
DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """The arguments of `fit` that are not the model's. `draws=None` samples until stopped."""

    chains: int = 8
    warmup: int = 300
    draws: int | None = DEFAULT_DRAWS
    seed: int = 0
    device: Any = "auto"
    dtype: Any = "auto"
    init: Any = "spread"
    checkpoint_every: int | None = None
    until_converged: bool = False
    compile: bool | str = "auto"
    ranks: int | str = "auto"
    shard: str | None = None
    engine: str = "auto"

    def __post_init__(self) -> None:
        checked = {
            "chains": whole_number("chains", self.chains, 1),
            "warmup": whole_number("warmup", self.warmup, 0),
            "seed": whole_number("seed", self.seed, 0),
            "device": str(self.device),
            "dtype": one_of("dtype", str(self.dtype).removeprefix("torch."), ("auto", *DTYPES)),
            "until_converged": flag("until_converged", self.until_converged),
            "engine": one_of("engine", self.engine, ("auto", "fused", "tensor")),
        }
        for name in ("draws", "checkpoint_every"):
            if getattr(self, name) is not None:
                checked[name] = whole_number(name, getattr(self, name), 1)
        if self.compile != "auto":
            checked["compile"] = flag("compile, unless auto,", self.compile)
        if self.ranks != "auto":
            checked["ranks"] = whole_number("ranks, unless auto,", self.ranks, 1)
        if self.shard is not None:
            one_of("shard", self.shard, ("chains", "curves"))
        if self.shard == "curves" and self.compile is True:
            raise InputError(
                "ranks that share curves talk within a sweep, so it cannot be compiled"
            )
        if self.seed >= 2**63:
            raise InputError(f"seed must be below 2**63, not {self.seed}")
        if self.until_converged and self.chains < 2:
            raise InputError("until_converged compares chains, so it needs at least 2")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def rank_count(self) -> int:
        """ "auto" counts as one until `placement.placed` replaces it."""
        return self.ranks if isinstance(self.ranks, int) else 1


def device_for(name: str | torch.device, engine: str) -> torch.device:
    """`resolve_device`, where "auto" is the CPU if the fused engine was asked for."""
    return resolve_device("cpu" if (name, engine) == ("auto", "fused") else name)


def resolve_device(name: str | torch.device) -> torch.device:
    """The device of that name, if it can be used; "auto" is a CUDA GPU if there is one."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = str(name).partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdecimal()):
        reason = ": Apple's MPS has no float64" if kind == "mps" else ""
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {str(name)!r}{reason}")
    if kind == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count()
    if int(index or 0) >= count:
        found = f"only {count}" if count else "no"
        raise InputError(f"device {name} is not available: PyTorch finds {found} CUDA GPU; use cpu")
    return torch.device("cuda", int(index or 0))

"""Empirical-Bayes estimates that several steps need are made once for each fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])

_made: ContextVar[dict[Any, Any]] = ContextVar("made")
_device: ContextVar[torch.device] = ContextVar("device")


@contextmanager
def shared_estimates(device: torch.device) -> Iterator[None]:
    """Keep the estimates until the block ends and no longer, as they can be large."""
    made, on_device = _made.set({}), _device.set(device)
    try:
        yield
    finally:
        _made.reset(made)
        _device.reset(on_device)


def estimating_device() -> torch.device:
    """The run's device, for the heavy parts of an estimate."""
    return _device.get(torch.device("cpu"))


def estimated_once(function: Function) -> Function:
    """Within `shared_estimates`, a call with the same positional arguments reuses the result."""

    @wraps(function, updated=())
    def remembered(*arguments: Any) -> Any:
        made, key = _made.get({}), (function, *arguments)  # tensors and curves hash by identity
        if key not in made:
            made[key] = function(*arguments)
        return made[key]

    return cast(Function, remembered)

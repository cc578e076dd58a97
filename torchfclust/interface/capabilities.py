"""Capabilities: the methods that a model or its sampler may leave out."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NoReturn, TypeVar, cast

from torchfclust.errors import InputError

Method = TypeVar("Method", bound=Callable[..., Any])


class UnsupportedError(InputError):
    """A model was asked for a capability that it lacks."""


def optional(capability: str, advice: str = "") -> Callable[[Method], Method]:
    """Mark a method that has no body. Unless a subclass overrides it, a call raises one message."""

    def decorate(method: Method) -> Method:
        @wraps(method)
        def refuse(self: Any, *_: Any, **__: Any) -> NoReturn:
            owner, name = type(self).__name__, method.__name__
            raise UnsupportedError(
                f"{getattr(self, 'model_name', owner)} does not support {capability}, as {owner} "
                f"has no `{name}`{advice and ': '}{advice}"
            )

        vars(refuse)["is_missing"] = True
        return cast(Method, refuse)

    return decorate


def offers(method: Callable[..., Any]) -> bool:
    """Whether an `optional` method has been overridden."""
    return not hasattr(method, "is_missing")


def require(method: Callable[..., Any]) -> None:
    """Raise now what a call of a missing method would raise later."""
    if not offers(method):
        method()

"""Results that several parts of a report need, and that are too slow to compute for each."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

from torchfclust.posterior import Posterior

PosteriorT = TypeVar("PosteriorT", bound=Posterior)
ResultT = TypeVar("ResultT")


def once(compute: Callable[[PosteriorT], ResultT]) -> Callable[[PosteriorT], ResultT]:
    """Keep the result for as long as the posterior lives. Callers must not change it."""
    results: WeakKeyDictionary[PosteriorT, ResultT] = WeakKeyDictionary()

    @wraps(compute)
    def remembered(posterior: PosteriorT) -> ResultT:
        if posterior not in results:
            results[posterior] = compute(posterior)
        return results[posterior]

    return remembered

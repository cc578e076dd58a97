"""Ctrl-C and SIGTERM, held back until the work can stop with nothing lost."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred(agree: Callable[[int], int] = int) -> Iterator[Callable[[], bool]]:
    """A signal raises KeyboardInterrupt or SystemExit only when the block ends.

    The block gets a function that says whether one is waiting. A second Ctrl-C does not wait.
    `agree` takes this process's signal, or 0, to that of all the ranks, so that they stop together.
    """
    received: list[int] = []
    agreed: set[int] = set()

    def receive(number: int, frame: Any) -> None:
        received.append(number)
        if number == signal.SIGINT and received.count(number) > 1:
            raise KeyboardInterrupt

    def is_waiting() -> bool:
        if number := agree(max(received, default=0)):
            agreed.add(number)
        return bool(number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, receive) for number in numbers}
    try:
        yield is_waiting
    except SystemExit:
        # Lightning exits by itself: with status 0 on SIGTERM, and 1 on KeyboardInterrupt.
        if not received:
            raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if signal.SIGTERM in {*received, *agreed}:
        raise SystemExit(128 + signal.SIGTERM)
    if received or agreed:
        raise KeyboardInterrupt

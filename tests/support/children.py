"""Real child processes, which can be held at a chosen call, signalled and limited.

They fork from a server that has made the slow imports once.
"""

import contextlib
import io
import itertools
import multiprocessing
import os
import pkgutil
import resource
import signal
import sys
from functools import partial
from typing import Any, NamedTuple

from torchfclust import cli

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "pytest",
        "torchfclust.api",
        "torchfclust.report.results",
        "torchfclust.runner.lightning.training",
    ]
)
_PATIENCE_SECONDS = 300
_HELD = "held"


class Outcome(NamedTuple):
    """The exit status, negative for a signal; standard error; and what the function returned."""

    status: int
    errors: str = ""
    value: Any = None


class Child:
    """Runs `function`, after each of `before`. All must be importable.

    Args:
        hold: a function's dotted name, and the number of the call before which the child waits.
            The constructor returns once it does.
    """

    def __init__(self, function, *before, hold=None):
        self._pipe, theirs = _CONTEXT.Pipe()
        arguments = theirs, function, before, hold
        self._process = _CONTEXT.Process(target=_main, args=arguments, daemon=True)
        self._process.start()
        theirs.close()
        if hold:
            assert self._receive() == _HELD

    def signal(self, number):
        os.kill(self._process.pid, number)
        return self

    def finish(self):
        with contextlib.suppress(ConnectionError):
            self._pipe.send("go on")
        report = self._receive()
        self._process.join(_PATIENCE_SECONDS)
        return Outcome(self._process.exitcode, *report)

    def _receive(self):
        assert self._pipe.poll(_PATIENCE_SECONDS), "the child hangs"
        try:
            return self._pipe.recv()
        except (EOFError, ConnectionError):
            return ()


def command(*arguments):
    """The command line, as a function for a child."""
    return partial(_exit_with_status, [str(argument) for argument in arguments])


def limit(kind, size):
    return partial(resource.setrlimit, kind, (size, size))


def wrap(name, wrapper):
    """From now on, `name(...)` is `wrapper(the call's number, the original, ...)`."""
    home, _, attribute = name.rpartition(".")
    owner, calls = pkgutil.resolve_name(home), itertools.count(1)
    original = getattr(owner, attribute)
    setattr(owner, attribute, lambda *args, **kw: wrapper(next(calls), original, *args, **kw))


def _exit_with_status(arguments):
    sys.exit(cli.main(arguments))


def _main(pipe, function, before, hold):
    def wait_if_due(call, original, *args, **kw):
        if call == hold[1]:
            pipe.send(_HELD)
            pipe.recv()
        return original(*args, **kw)

    # A shell's background job starts with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    wrap("torchfclust.report.plots.figures", lambda *_: {})
    if hold:
        wrap(hold[0], wait_if_due)
    for step in before:
        step()
    errors, value = io.StringIO(), None
    try:
        with contextlib.redirect_stderr(errors), contextlib.redirect_stdout(io.StringIO()):
            value = function()
    finally:
        pipe.send((errors.getvalue(), value))

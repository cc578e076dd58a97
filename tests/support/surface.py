"""The public surface of whichever torchfclust is on the path, as sorted lines of text.

To record a release, run python -P tests/support/surface.py, and merge that into
tests/api/released_surface.txt.
"""

import argparse
import contextlib
import inspect
from unittest import mock

import torchfclust as tfc
from torchfclust import cli


def lines():
    found = [*_flags()]
    for module in (tfc, tfc.kernels, tfc.report):
        for name in module.__all__:
            found += _of(f"{module.__name__}.{name}", getattr(module, name))
    return sorted(set(found))


def _of(path, value):
    yield path
    if inspect.isclass(value):
        ours = [each for each in value.__mro__ if each.__module__.startswith("torchfclust")]
        names = {name for each in ours for name in (*vars(each), *inspect.get_annotations(each))}
        for name in names:
            if not name.startswith("_"):
                yield from _of(f"{path}.{name}", inspect.getattr_static(value, name, None))
        if hasattr(value, "bind") and not inspect.isabstract(value):
            yield f"model {value.name} is {value.__name__}"
    with contextlib.suppress(TypeError, ValueError):  # it has no signature
        yield from _parameters(path, inspect.signature(getattr(value, "__func__", value)))


def _parameters(path, signature):
    """A line for each way to pass one, and to leave it out. Defaults are free to improve."""
    for place, each in enumerate(signature.parameters.values()):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{path}({each.name}) at {place}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{path}({each.name}=)"
        if each.default is not each.empty:
            yield f"{path}({each.name}) optional"
        elif each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{path}({each.name}) required"


def _flags():
    caught = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True)
    with caught as parse, contextlib.suppress(SystemExit):
        parse.side_effect = SystemExit
        cli.main([])
    parser = parse.call_args.args[0]
    [commands] = (action.choices for action in parser._actions if action.choices)
    for command, each in {"": parser, **commands}.items():
        for action in each._actions:
            for flag in action.option_strings or [action.metavar]:
                yield f"command {command} {flag}"
                yield from (f"command {command} {flag} {choice}" for choice in action.choices or ())


if __name__ == "__main__":
    print(*lines(), sep="\n")

"""Runs a page's fenced blocks in order, in one namespace and in the current directory.

| Fence | What is done |
| python | It is run. A comment that begins with a shape, as in `x  # (n, 3)`, is checked. |
| sh | Each line is run as `COMMANDS` says, and must succeed. |
| yaml | It is the config of a fit of curves.csv. |
| text | Nothing: it is for formulas and messages. |
| text output | It must be what the block before it printed. |
| LANGUAGE NAME | It is saved as the file NAME, for later blocks to use, and only that. |

A page that holds `LONG_MARK` is run only with --long, as one that starts processes must be.
"""

import ast
import contextlib
import inspect
import io
import os
import pkgutil
import re
import shlex
import subprocess
import sys
from functools import partial, wraps
from pathlib import Path

from tests.support.pages import ROOT, blocks
from torchfclust import cli

LONG_MARK = "<!-- tested with --long -->"

# Without --long these arguments are capped, and no figure is drawn. Nothing else differs.
_BRIEF = {"chains": 4, "warmup": 14, "draws": 8}
CAPS = {
    "torchfclust.api.runs.fit": _BRIEF,
    "torchfclust.api.runs.resume": {"draws": 12},
    "torchfclust.api.many.fit_many": _BRIEF,
    "torchfclust.api.module.GibbsModule.__init__": {"chains": 4, "warmup": 14},
    "pytorch_lightning.Trainer.__init__": {"max_steps": 2},
}
HIGHER_CAPS = {"model-choice.md": {"chains": 8, "draws": 16}}  # a Bayes factor needs 128 states

NOT_RUN = {
    "scripts/run pytest": "it is these tests",
    "tensorboard": "it serves until it is stopped",
    "pip": "it changes the environment",
}


def _in_this_process(arguments):
    return cli.main(arguments)


def _in_a_child(program, arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, *program, *arguments]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    print(done.stdout, end="")
    return done.returncode


# A line's leading words, and what turns the rest of its words into an exit status.
COMMANDS = {
    "torchfclust": _in_this_process,
    "scripts/run torchfclust": _in_this_process,
    "python": partial(_in_a_child, []),
    "scripts/run python": partial(_in_a_child, []),
    "torchrun --standalone": partial(_in_a_child, ["-m", "torch.distributed.run", "--standalone"]),
}


def is_long(page):
    return LONG_MARK in page.read_text("utf-8")


def shorten_runs(page, monkeypatch):
    monkeypatch.setattr("torchfclust.report.plots.figures", lambda posterior: {})
    higher = HIGHER_CAPS.get(page.name, {})
    for name, usual in CAPS.items():
        caps = {argument: higher.get(argument, cap) for argument, cap in usual.items()}
        monkeypatch.setattr(name, _capped(pkgutil.resolve_name(name), caps))


def _capped(function, caps):
    parameters = inspect.signature(function).parameters

    @wraps(function)
    def capped(*arguments, **settings):
        for name, cap in caps.items():
            if (value := settings.get(name, parameters[name].default)) is not None:
                settings[name] = min(value, cap)
        return function(*arguments, **settings)

    return capped


def run_page(page):
    """Returns the names that its Python blocks made."""
    names, printed = {"__name__": "__main__"}, ""
    for block in blocks(page):
        try:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                _run_block(block, names, printed)
        except Exception as error:
            error.add_note(f"in the block at {block.place}")
            raise
        printed = output.getvalue()
        print(printed, end="")
    return names


def _run_block(block, names, printed):
    known = ("python", "sh", "yaml", "text")
    assert block.language in known, f"a fence needs one of these languages: {', '.join(known)}"
    if block.name == "output":
        assert block.text == printed, f"the output is now:\n{printed}"
    elif block.name:
        uses = block.page.read_text("utf-8").count(block.name)
        assert uses > 1, f"the page never uses {block.name}"
        Path(block.name).write_text(block.text, "utf-8")
    elif block.language == "python":
        _run_python(block, names)
    elif block.language == "sh":
        for line in block.text.replace("\\\n", " ").splitlines():
            _run_command(shlex.split(line, comments=True), block.page)
    elif block.language == "yaml":
        Path("example.yaml").write_text(block.text, "utf-8")
        _run_command(["torchfclust", "fit", "curves.csv", "--config", "example.yaml"], block.page)


def _run_command(words, page):
    def begins(leading):
        return words[: len(leading.split())] == leading.split()

    if not words or any(map(begins, NOT_RUN)):
        return
    line, leading = shlex.join(words), next(filter(begins, COMMANDS), None)
    assert leading, f"neither COMMANDS nor NOT_RUN knows `{line}`"
    run = COMMANDS[leading]
    assert run is _in_this_process or is_long(page), f"`{line}` needs {LONG_MARK} on its page"
    status = run(words[len(leading.split()) :])
    assert status == 0, f"`{line}` exits with {status}"


def _run_python(block, names):
    # Blank lines in front give tracebacks the page's own line numbers.
    source, file = "\n" * block.line + block.text, str(block.page)
    tree, lines = ast.parse(source, file), source.splitlines()
    assert not _has_placeholder(tree), "`...` cannot be pasted"
    for statement in tree.body:
        if isinstance(statement, ast.Expr):
            value = eval(compile(ast.Expression(statement.value), file, "eval"), names)
        else:
            exec(compile(ast.Module([statement], []), file, "exec"), names)
        if claim := re.search(r"  # \(([\w+, ]*)\)", lines[statement.end_lineno - 1]):
            if not isinstance(statement, ast.Expr):
                value = eval(ast.unparse(statement.targets[0]), names)
            _check_shape(tuple(value.shape), claim[1], names.get("posterior"))


def _has_placeholder(tree):
    """`x[..., 0]` is none."""
    subscripts = (node for node in ast.walk(tree) if isinstance(node, ast.Subscript))
    indices = {part for node in subscripts for part in ast.walk(node.slice)}
    constants = (node for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return any(node.value is ... and node not in indices for node in constants)


def _check_shape(shape, claim, posterior):
    """n, m and cluster are those of the page's `posterior`. Any other word is any length."""
    sizes = {}
    if posterior is not None:
        curves = posterior.curves
        sizes = {"n": len(curves), "m": len(curves.grid), "cluster": posterior.n_clusters}
    axes, fault = list(filter(str.strip, claim.split(","))), f"the shape is {shape}, not ({claim})"
    assert len(axes) == len(shape), fault
    for axis, length in zip(axes, shape, strict=True):
        with contextlib.suppress(NameError):
            assert eval(axis, {"__builtins__": {}}, sizes) == length, fault

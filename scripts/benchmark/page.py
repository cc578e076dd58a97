"""Markdown tables, and their place in the manual."""

import importlib.metadata
import importlib.util
import itertools
import math
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch

import torchfclust as tfc

PAGE = Path(__file__).parents[2] / "docs" / "speed.md"
_LIBRARIES = {"torch": "torch", "numba": "numba", "dpgmm": "dpgmm", "sklearn": "scikit-learn"}
TARGETS_HEADER = "Section", "Measure", "Target", "Result"


class Section(NamedTuple):
    """Its block of the page, and its rows (measure, target, result) in the table of targets."""

    paragraphs: list[str]
    verdicts: Sequence[Sequence[str]] = ()


def figure(value: float) -> str:
    """To three significant digits, or to the unit."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(_lines(header, rows))


def shown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """`table`, with each row printed as soon as it is known."""
    lines = []
    for line in _lines(header, rows):
        print(line, flush=True)
        lines.append(line)
    print()
    return "\n".join(lines)


def print_row(*cells: object) -> None:
    """One row of a table of scores, whose floats get two decimals."""
    texts = (f"{each:.2f}" if isinstance(each, float) else str(each) for each in cells)
    print("|", " | ".join(texts), "|", flush=True)


def print_header(*cells: object) -> None:
    print_row(*cells)
    print_row(*["---"] * len(cells))


def listing(title: str, summaries: dict[str, str]) -> str:
    """A line for each name, for a command's help."""
    return "\n".join([f"{title}:", *(f"  {name:<16}{each}" for name, each in summaries.items())])


def shown(paragraphs: list[str]) -> list[str]:
    print(*paragraphs, sep="\n\n", end="\n\n", flush=True)
    return paragraphs


def _lines(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    for line in itertools.chain([header, ["---"] * len(header)], rows):
        yield f"| {' | '.join(map(cell, line))} |"


def cell(value: object) -> str:
    if value is None:
        return "–"
    if isinstance(value, str):
        return value
    return f"{value:,}" if isinstance(value, int) else figure(value)


def machine(device: torch.device, threads: int) -> str:
    cpus = Path("/proc/cpuinfo")
    model = cpus.exists() and re.search(r"model name\s*: (.*)", cpus.read_text())
    processor = model[1] if model else platform.processor() or platform.machine()
    hardware = f"{processor} with {threads} thread{'s' * (threads > 1)}"
    if device.type == "cuda":
        hardware = f"{torch.cuda.get_device_name(device)}, the peers on {hardware}"
    versions = [f"Python {platform.python_version()}", f"torchfclust {tfc.__version__}"]
    versions += [
        f"{name} {importlib.metadata.version(name)}"
        for module, name in _LIBRARIES.items()
        if importlib.util.find_spec(module)
    ]
    return f"Measured on {hardware}, under {platform.system()}:\n{', '.join(versions)}."


def write(page: Path, kind: str, name: str, section: Section, order: Sequence[str]) -> None:
    """Replace a section's block for this kind of device, and its rows among the targets.

    A block that the page lacks is added at the end. The rest is left alone.
    """
    whole = page.read_text("utf-8") if page.exists() else ""
    old = [line.strip("| ").split(" | ") for line in _cut(whole, f"{kind} targets")[1].splitlines()]
    rows = [row for row in old if row[0] in order and row[0] != name]
    rows += [[name, *verdict] for verdict in section.verdicts]
    rows.sort(key=lambda row: order.index(row[0]))
    whole = _replaced(whole, f"{kind} targets", table(TARGETS_HEADER, rows))
    page.write_text(_replaced(whole, f"{kind} {name}", "\n\n".join(section.paragraphs)), "utf-8")


def _cut(whole: str, block: str) -> tuple[str, str, str]:
    """What comes before a block, in it, and after it."""
    before, _, rest = whole.partition(f"<!-- begin {block} -->")
    inside, closing, after = rest.partition(f"<!-- end {block} -->")
    # Without a closing marker nothing says where the block ends, so all that follows is kept.
    return (before, inside, after) if closing else (before, "", rest)


def _replaced(whole: str, block: str, text: str) -> str:
    before, _, after = _cut(whole, block)
    parts = before.rstrip(), f"<!-- begin {block} -->\n{text}\n<!-- end {block} -->", after.strip()
    return "\n\n".join(filter(None, parts)) + "\n"

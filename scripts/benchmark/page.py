"""Markdown tables, and their place in the manual."""

import importlib.metadata
import importlib.util
import math
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch

import torchfclust as tfc

PAGE = Path(__file__).parents[2] / "docs" / "speed.md"
_LIBRARIES = {"torch": "torch", "numba": "numba", "dpgmm": "dpgmm", "sklearn": "scikit-learn"}


def figure(value: float) -> str:
    """To three significant digits, or to the unit."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)


def _cell(value: object) -> str:
    if value is None:
        return "–"
    if isinstance(value, str):
        return value
    return f"{value:,}" if isinstance(value, int) else figure(value)


def machine(device: torch.device, threads: int) -> str:
    listing = Path("/proc/cpuinfo")
    model = listing.exists() and re.search(r"model name\s*: (.*)", listing.read_text())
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


def write(page: Path, kind: str, text: str) -> None:
    """Replace the block of this kind of device, or add it at the end. The rest is left alone."""
    opening, closing = f"<!-- begin {kind} -->", f"<!-- end {kind} -->"
    whole = page.read_text("utf-8") if page.exists() else ""
    before, _, rest = whole.partition(opening)
    # Without a closing marker nothing says where the block ends, so all that follows is kept.
    after = rest.partition(closing)[2] if closing in rest else rest
    parts = before.rstrip(), f"{opening}\n{text}\n{closing}", after.strip()
    page.write_text("\n\n".join(filter(None, parts)) + "\n", "utf-8")

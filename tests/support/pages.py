"""The pages of the manual, and their fenced blocks."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_FENCE = re.compile(r"( *)(`{3,}|~{3,})([^`]*)")
# Indented blocks are for equations. Code in one would never be run.
_INDENTED_CODE = re.compile(r" {4,}(\$ |(torchfclust|torchrun|python|import) |.*\btfc\.\w+\()")


class Block(NamedTuple):
    """The opening fence is on `line`, and gives the language and perhaps a name."""

    page: Path
    line: int
    language: str
    name: str
    text: str

    @property
    def place(self):
        return f"{self.page.name}:{self.line}"


def blocks(page):
    lines = enumerate(page.read_text("utf-8").splitlines(), 1)
    for number, line in lines:
        assert not _INDENTED_CODE.match(line), f"{page.name}:{number}: put this code in a fence"
        if opening := _FENCE.fullmatch(line):
            indent, fence, info = opening.groups()
            language, _, name = info.strip().partition(" ")
            text = _text_until(fence, indent, lines)
            assert text is not None, f"{page.name}:{number}: the fence is never closed"
            yield Block(page, number, language, name, text)


def _text_until(fence, indent, lines):
    text = ""
    for _, line in lines:
        if line.strip() == fence:
            return text
        text += line.removeprefix(indent) + "\n"
    return None

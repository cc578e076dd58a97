"""What the user says about a file, to settle what the file itself leaves open."""

import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torchfclust.checks import flag, one_of, whole_number
from torchfclust.errors import InputError

Column = str | int
Columns = Column | Iterable[Column]

WHITESPACE = " "
_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_curves`. `id` is None if not given, and empty for no ids."""

    layout: str | None = None
    header: bool | None = None
    id: tuple[str, ...] | None = None
    x: tuple[str, ...] = ()
    y: tuple[str, ...] = ()
    label: str | None = None
    columns: tuple[str, ...] = ()
    sheet: str | None = None
    variable: str | None = None
    skip: int = 0
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    dates: str | None = None
    is_one_curve: bool = False  # true for each file of a folder
    parts: int = 1  # how many dimensions of a .ts file are joined end to end in each row

    def __post_init__(self) -> None:
        for name, choices in (
            ("layout", ("rows", "columns", "long")),
            ("decimal", (".", ",")),
            ("dates", ("day-first", "month-first")),
        ):
            if getattr(self, name) is not None:
                one_of(name, getattr(self, name), choices)
        if self.header is not None:
            flag("header", self.header)
        whole_number("skip", self.skip, 0)
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(f"{self.encoding!r} is not an encoding, as cp1252 is") from None

    def conventions(self) -> "Options":
        """Only the options that do not depend on the layout, and so suit the user's other files."""
        return Options(encoding=self.encoding, missing=self.missing, dates=self.dates)


def as_texts(given: Any) -> tuple[str, ...]:
    """None, one value or several, as a tuple of strings."""
    if given is None:
        return ()
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    return tuple(map(str, [given] if is_one else given))


def as_separator(given: str | None) -> str | None:
    if given is None:
        return None
    separator = _SEPARATOR_WORDS.get(given, str(given))
    if len(separator) != 1 or not separator.isascii() or separator.isalnum() or separator in '"\n':
        raise InputError(f"separator must be a punctuation mark, tab or space, not {given!r}")
    return separator


def give(name: str, value: str | bool) -> str:
    """An option for a message, as both flag and argument. A value in capitals is a placeholder."""
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{name} ({name}={value})"
    typed = value if re.fullmatch(r"\w[-:,\w]*", value) else f"'{value}'"
    return f"--{name} {typed} ({name}={'...' if value.isupper() else repr(value)})"

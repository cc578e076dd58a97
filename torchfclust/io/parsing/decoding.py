"""From bytes to lines of text."""

import codecs
import io
import re
from typing import IO

from torchfclust.errors import InputError
from torchfclust.io.options import give
from torchfclust.io.read_report import ReadReport

# UTF-32 comes first, as one of its marks starts with one of UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Bytes that Western text in cp1252 does not have: three non-ASCII in a row, UTF-8 pairs, or unused.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")
_ACCENTED_WORD = re.compile(rb"\w{0,20}[\x80-\xff][\w\x80-\xff]{0,20}")


def decode_lines(file: IO[bytes], encoding: str | None, report: ReadReport) -> list[str]:
    """Each line ends in a newline. `encoding` is for a file that is not plainly Unicode."""
    unicode = _wide_unicode(file.read(200))
    try:
        file.seek(0)
        lines = _lines(file.read(), unicode) if unicode else _utf8_lines(file)
    except UnicodeError:
        if unicode:
            raise InputError(f"the file starts as {unicode.upper()}, but is damaged") from None
        file.seek(0)
        lines = _in_code_page(file.read(), encoding, report)
    if lines and not lines[-1].endswith("\n"):
        lines[-1] += "\n"
    return lines


def _utf8_lines(file: IO[bytes]) -> list[str]:
    """Splitting bytes and then decoding them is much faster than reading in text mode."""
    lines: list[str] = []
    for line in map(bytes.decode, file):
        if "\0" in line:
            raise _nul_error(len(lines) + 1)
        if "\r" not in line:
            lines.append(line)
        elif line.find("\r") == len(line) - 2 and line[-1] == "\n":
            lines.append(line[:-2] + "\n")
        else:
            lines += io.StringIO(line, newline=None)
    return [line.removeprefix("\ufeff") for line in lines[:1]] + lines[1:]


def _lines(content: bytes, encoding: str) -> list[str]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding).readlines()
    for number, line in enumerate(lines, start=1):
        if "\0" in line:
            raise _nul_error(number)
    return lines


def _nul_error(row: int) -> InputError:
    return InputError(f"row {row} holds binary data: a NUL byte is not text")


def _wide_unicode(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every digit and separator.
    even, odd = content[::2], content[1::2]
    for encoding, zeros, letters in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def _in_code_page(content: bytes, encoding: str | None, report: ReadReport) -> list[str]:
    if b"\0" in content and not encoding:
        raise InputError("the file holds binary data, in no format that can be read")
    advice = f"name its code page, such as cp1250, cp1251 or gbk, with {give('encoding', 'NAME')}"
    if encoding is None and (word := _ACCENTED_WORD.search(content)):
        if _NOT_WESTERN.search(content):
            raise InputError(f"{_fault(content, 'utf-8')}; {advice}")
        encoding = "cp1252"
        report.notice(
            f"the text is not UTF-8, and is read as cp1252, as in {word[0].decode(encoding)!r}; "
            f"if that is wrong, {advice}"
        )
    assert encoding is not None
    try:
        return _lines(content, encoding)
    except UnicodeError:
        raise InputError(f"{_fault(content, encoding)}; {advice}") from None


def _fault(content: bytes, encoding: str) -> str:
    before = content.decode(encoding, "replace").partition("\N{REPLACEMENT CHARACTER}")[0]
    lines = re.split(r"\r\n?|\n", before)
    column = max(map(lines[-1].count, ",;\t")) + 1
    return f"row {len(lines)}, column {column}: the text is not {encoding.upper()}"

"""Open a file as a table. Its first bytes tell the format, so a wrong extension does no harm."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO

from torchfclust.errors import InputError
from torchfclust.io.formats import archive, arrays, spreadsheets
from torchfclust.io.layout.margins import find_table
from torchfclust.io.options import Options
from torchfclust.io.parsing.decoding import decode_lines
from torchfclust.io.parsing.records import Records, split_lines
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport

Opened = tuple[Table, Options]

_SIDE_SUFFIX = ".meta.csv"
_COMPRESSIONS = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh91AY&SY": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".ts", ".xlsx", ".xlsm", ".parquet"),
    *(".npy", ".npz", ".pt", ".mat"),
)
_SIGNATURES = {b"PAR1": "Parquet", b"\x93NUMPY": "npy", b"MATLAB ": "MATLAB"}
_ZIP_MEMBERS = {"xl/workbook.xml": "xlsx", "data.pkl": "PyTorch", ".npy": "npz"}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or CSV",
    b"\x89HDF": "HDF5, which is read only as a MATLAB file; save the table as .npz or CSV",
    b"PK\x03\x04": "a zip archive; unpack it",
    **{
        bytes([0x80, protocol]): "a pickle, which could run code; save the table as .npz or CSV"
        for protocol in range(2, 6)
    },
}
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}


def open_table(path: Path, options: Options, report: ReadReport) -> Opened:
    """The table, and the options with whatever the format itself determines filled in."""
    with _opened(path) as file:
        kind = _format(file, path)
        if kind != "text":
            return _binary_table(file, kind, options, report)
        lines = decode_lines(file, options.encoding, report)
    if archive.is_ts(lines):
        report.fact("a .ts file")
        return archive.read_ts(lines, options)
    options = archive.with_ucr_layout(options, stem(path), lines)
    records = split_lines(lines, options.separator, options.skip)
    report.fact(f"text, separated by {_SEPARATORS.get(records.separator, records.separator)}")
    return find_table(records, options, report), options


def open_records(path: Path, options: Options, report: ReadReport) -> Records:
    """The raw rows, for a file whose rows need not be equally long."""
    with _opened(path) as file:
        kind = _format(file, path)
        if kind == "text":
            return split_lines(decode_lines(file, options.encoding, report), None, 0)
        table, records = _binary_table(file, kind, options, report)[0], Records("\t")
    for row in range(-table.has_header, len(table)):
        records.add(table.row(row), table.cells.row_number(table.rows[row + table.has_header]))
    return records


def stem(path: Path) -> str:
    """The name without its extension, or both extensions if it is compressed."""
    return _uncompressed(path).stem


def find_side_file(path: Path) -> Path | None:
    """NAME.meta.csv, if it stands beside NAME.csv, NAME.xlsx, the folder NAME or the like."""
    name = path.name if path.is_dir() else stem(path)
    beside = path.parent / f"{name}{_SIDE_SUFFIX}"
    return beside if beside.is_file() else None


def is_side_file(path: Path) -> bool:
    return path.name.endswith(_SIDE_SUFFIX)


def is_data_file(path: Path) -> bool:
    """Judged by name. Hidden files, Excel's lock files, side files and a README are not."""
    name = path.name.lower()
    is_other = name.startswith((".", "~$", "readme", "license", "licence")) or is_side_file(path)
    return _uncompressed(path).suffix.lower() in _SUFFIXES and not is_other and path.is_file()


def _uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSED_SUFFIXES else path


def _binary_table(file: IO[bytes], kind: str, options: Options, report: ReadReport) -> Opened:
    if kind == "xlsx":
        with _reporting_damage(kind):
            records, has_fractions = spreadsheets.read_sheet(file.read(), options, report)
        options = replace(options, decimal=".") if has_fractions else options
        return find_table(records, options, report), options
    with _reporting_damage(kind):
        if kind == "Parquet":
            report.fact("a Parquet table")
            return spreadsheets.read_parquet(file.read(), options), options
        variables = arrays.load(file, kind, report)
    return arrays.as_table(variables, options, report)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    """The file, decompressed if need be, and seekable even if it is a pipe."""
    with path.open("rb", buffering=2**18) as raw:
        file: IO[bytes] = raw if raw.seekable() else io.BytesIO(raw.read())
        start = _start(file)
        for mark, decompress in _COMPRESSIONS.items():
            if start.startswith(mark):
                with _reporting_damage("compressed"):
                    file = io.BytesIO(decompress(file.read()))
        yield file


def _start(file: IO[bytes]) -> bytes:
    start = file.read(1000)
    file.seek(0)
    return start


def _format(file: IO[bytes], path: Path) -> str:
    suffix, content = _uncompressed(path).suffix.lower(), _start(file)
    is_binary = b"\0" in content
    for start, kind in _SIGNATURES.items():
        if content.startswith(start) and is_binary:
            return kind
    if content.startswith(b"PK\x03\x04"):
        with _reporting_damage("zip"), zipfile.ZipFile(file) as members:
            names = members.namelist()
        file.seek(0)
        for ending, kind in _ZIP_MEMBERS.items():
            if any(name.endswith(ending) for name in names):
                return kind
    # The oldest forms of these two have no signature bytes.
    if is_binary and suffix in (".mat", ".pt"):
        return "MATLAB" if suffix == ".mat" else "PyTorch"
    for start, refusal in _REFUSED.items():
        if content.startswith(start):
            raise InputError(f"the file is {refusal}")
    return "text"


@contextmanager
def _reporting_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own, and lets others through
        cause = next(iter(str(error).splitlines()), type(error).__name__)
        raise InputError(f"this {kind} file is damaged or cut short: {cause}") from error

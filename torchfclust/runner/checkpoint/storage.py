"""Files that are whole or absent, and that carry a format version."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

from torchfclust import memory
from torchfclust.errors import InputError

FORMAT_VERSION = 1
# Our part of a Lightning checkpoint is under this key.
CHECKPOINT_KEY = "torchfclust"
_FOLDER_ATTRIBUTE = 0x10


class DamagedFileError(InputError):
    """A saved file is cut short, corrupted, or not what its name says."""


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only once everything is on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        # A full disk's error names no file, and others name the partial one.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def save_tensors(path: Path, content: dict[str, Any]) -> None:
    with atomic_file(path) as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:
            # torch buries a full disk's OSError under an error of its own.
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise


def load_versioned(path: Path, key: str | None = None) -> dict[str, Any]:
    """A file of ours, or our part of one under `key`."""
    content = _load_tensors(path)
    if key and isinstance(content, dict):
        content = content.get(key)
    if not isinstance(content, dict) or "format_version" not in content:
        raise DamagedFileError(f"{path} is damaged: it holds something else")
    require_known_format(content["format_version"], str(path))
    return content


def require_known_format(version: Any, what: str) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, but this release reads version "
            f"{FORMAT_VERSION}: upgrade torchfclust"
        )


def _load_tensors(path: Path) -> Any:
    """Onto the CPU, checksums verified, and without running any code that the file may hold."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        memory.require_memory(size, f"opening {path}", "free some memory, or use a larger machine")
        try:
            _verify(file)
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # damage to an archive's headers raises almost any kind
            if memory.is_exhaustion(error):
                raise
            reason = str(error).partition("\n")[0] or type(error).__name__
            raise DamagedFileError(f"{path} is damaged: {reason}") from error


def _verify(file: IO[bytes]) -> None:
    with zipfile.ZipFile(file) as archive:
        # No checksum covers this bit, and if it is set torch gives uninitialised memory.
        if any(entry.external_attr & _FOLDER_ATTRIBUTE for entry in archive.infolist()):
            raise zipfile.BadZipFile("an entry is marked as a folder")
        if archive.testzip() is not None:
            raise zipfile.BadZipFile("a checksum is wrong")
    file.seek(0)

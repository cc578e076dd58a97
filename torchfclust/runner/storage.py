"""Files that are whole or absent, and that carry a format version."""

import os
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

from torchfclust.errors import InputError

FORMAT_VERSION = 1
# Our part of a Lightning checkpoint is under this key.
CHECKPOINT_KEY = "torchfclust"


class DamagedFileError(InputError):
    """A saved file is cut short or corrupted."""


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


def load_tensors(path: Path) -> dict[str, Any]:
    """Onto the CPU, checksums verified, and without running any code that the file may hold."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
        return torch.load(path, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, RuntimeError, EOFError, ValueError, pickle.PickleError) as error:
        raise DamagedFileError(f"{path} is damaged: {str(error).splitlines()[0]}") from error


def load_versioned(path: Path) -> dict[str, Any]:
    content = load_tensors(path)
    require_known_format(content.get("format_version"), str(path))
    return content


def require_known_format(version: Any, what: str) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, but this release reads version "
            f"{FORMAT_VERSION}: upgrade torchfclust"
        )

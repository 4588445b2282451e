"""Writing files so that a kill or a full disk leaves the last good one whole."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from jumpset.errors import InputError

#: The version of run files, results, checkpoints and sweeps.
FORMAT = 1


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. "
            "Free some space, or choose a folder that you can write to."
        ) from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} is damaged, or was not written by jumpset. Restore it, or run afresh."
        ) from None


def write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            with open(partial, "wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    write_atomically(path, lambda file: file.write(text.encode("utf-8", "backslashreplace")))


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def plain(item: Any) -> Any:
    """`item` in the types of strict JSON. A number that is not finite becomes None."""
    if isinstance(item, np.ndarray | np.generic):
        return plain(item.tolist())
    if isinstance(item, dict):
        return {str(key): plain(entry) for key, entry in item.items()}
    if isinstance(item, list | tuple | range):
        return [plain(entry) for entry in item]
    if isinstance(item, float):
        return item if np.isfinite(item) else None
    if callable(item) and " at 0x" in str(item):
        # Its own text holds its address, which would differ on a resume.
        return "a function"
    return item if item is None or isinstance(item, str | int) else str(item)


def check_format(version: Any, path: Path) -> None:
    if type(version) is not int:
        raise InputError(
            f"{path}: format must be a whole number such as {FORMAT}, not {version!r}."
        )
    if version != FORMAT:
        raise InputError(
            f"{path} has format {version!r}, and this jumpset reads format {FORMAT}. "
            "If a newer jumpset wrote it, upgrade."
        )

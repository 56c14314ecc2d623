"""Reading text as people save it, and writing files that are whole or absent."""

import io
import itertools
import json
import os
import re
import tomllib
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MOST_TABLE_BYTES = 512 * 2**20
MOST_TOML_BYTES = 16 * 2**20
_PIECE = 2**16

_DEEP_KEY = re.compile(r"^(?:[^.=,#\n]*+\.){100}[^=\n]*+(?:=|(?<=\])$)", re.MULTILINE)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """Read a file of bounded size. A pipe states no size, so its bytes are counted as they come."""
    with open(path, "rb") as file:
        size, pieces = os.fstat(file.fileno()).st_size, list[bytes]()
        while size <= most_bytes and (piece := file.read(_PIECE)):
            pieces.append(piece)
            size = max(size, len(pieces) * _PIECE)
    if size > most_bytes:
        raise ValueError(f"{path}: the file is larger than the limit of {most_bytes >> 20} MiB.")
    return b"".join(pieces)


class Text(NamedTuple):
    content: str  # without any byte-order mark
    encoding: str


def decoded(raw: bytes) -> Text:
    """Decode Unicode, or the code page in which Windows saves text. Latin-1 takes any bytes."""
    from bs4.dammit import UnicodeDammit  # slow to import

    encodings = [json.detect_encoding(raw), "cp1252", "latin-1"]
    found: Any = raw and UnicodeDammit(raw, user_encodings=encodings)  # it logs an empty text
    return Text(found.unicode_markup, found.original_encoding) if raw else Text("", "utf-8")


class Lines:
    """A text file's lines, each without its ending. It holds one at a time, on every pass."""

    def __init__(self, path: Path) -> None:
        raw = read_bytes(path, MOST_TABLE_BYTES)
        self.path, self._encoding = path, decoded(raw).encoding
        self._piped = None if path.is_file() else raw

    def __iter__(self) -> Iterator[str]:
        file = open(self.path, "rb") if self._piped is None else io.BytesIO(self._piped)  # noqa: SIM115
        with io.TextIOWrapper(file, self._encoding) as text:
            yield from map(str.strip, text, itertools.repeat("\ufeff\n\x1a"))


def read_toml(path: Path) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", decoded(read_bytes(path, MOST_TOML_BYTES)).content).rstrip("\x1a")
    # The parser's time is quadratic in the depth of a dotted key.
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise ValueError(f"{path}, line {line}: a key is nested more than 100 deep.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path}: values are nested too deeply.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write_atomically(path: Path, content: bytes, exclusive: bool = False) -> bool:
    """After a crash at any moment, `path` holds either what it held before or all of `content`.

    Returns whether it was written: an `exclusive` write leaves a file that is already there.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if exclusive and not _claimed(partial, path):
            return False
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # the new name must survive a power cut too
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    return True


def _claimed(partial: Path, path: Path) -> bool:
    """Give the file its name only if that is free; return whether it was."""
    try:
        os.link(partial, path)
    except FileExistsError:
        return False
    except OSError:  # this file system has none
        return not path.exists()
    return True


def write_arrays(path: Path, arrays: dict[str, Any], exclusive: bool = False) -> bool:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return write_atomically(path, buffer.getvalue(), exclusive)


def read_arrays(path: Path, only: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return {name: archive[name] for name in archive.files if name in only or not only}
    except (zipfile.BadZipFile, EOFError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}). Restore it from a copy.") from None

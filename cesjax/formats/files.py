"""Reading text as people save it, and writing files that are whole or absent."""

import codecs
import io
import os
import re
import tomllib
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

MOST_TABLE_BYTES = 512 * 2**20
MOST_TOML_BYTES = 16 * 2**20
_PIECE = 2**14

_DEEP_KEY = re.compile(r"^(?:[^.=,#\n]*+\.){100}[^=\n]*+(?:=|(?<=\])$)", re.MULTILINE)

_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """Read a file of bounded size. A pipe states no size, so its bytes are counted as they come."""
    with open(path, "rb") as file:
        _require_within(path, size := os.fstat(file.fileno()).st_size, most_bytes)
        pieces = [file.read(size)]
        while piece := file.read(_PIECE):
            _require_within(path, size := size + len(piece), most_bytes)
            pieces.append(piece)
    return b"".join(pieces)


def _require_within(path: Path, size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise ValueError(f"{path}: the file is larger than the limit of {most_bytes >> 20} MiB.")


class Lines:
    """A text file's lines, each without its ending. It holds one at a time, on every pass."""

    def __init__(self, path: Path) -> None:
        self.path = path
        _require_within(path, path.stat().st_size, MOST_TABLE_BYTES)
        self._piped = None if path.is_file() else read_bytes(path, MOST_TABLE_BYTES)

    def __iter__(self) -> Iterator[str]:
        with open(self.path, "rb") if self._piped is None else io.BytesIO(self._piped) as file:
            encoding = encoding_of(file.read(4))
            file.seek(0)
            errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
            with io.TextIOWrapper(file, encoding, errors) as text:
                for line in text:
                    line = line.rstrip("\n\x1a")
                    yield line if line.isascii() else legible(line.encode(errors=errors))


def legible(raw: bytes) -> str:
    """Decode UTF-8, or else the code page in which Windows saves text.

    Numbers are alike in both.
    """
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def encoding_of(raw: bytes) -> str:
    """A text's encoding, by its byte-order mark or by where its first character has a zero byte."""
    plain = "utf-8" if raw[:2].count(0) != 1 else "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return next((name for mark, name in _MARKS if raw.startswith(mark)), plain)


def _decoded(path: Path, raw: bytes) -> str:
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: this is not Unicode text. Save it as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    text = _decoded(path, read_bytes(path, MOST_TOML_BYTES))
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
    """Whether this process got the name.

    A hard link is made only if its name is free, even on NFS.
    """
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

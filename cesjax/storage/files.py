"""Reading text as people save it, and writing files that are whole or absent."""

import codecs
import io
import os
import re
import tomllib
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

MOST_TABLE_BYTES = 512 * 2**20
MOST_TOML_BYTES = 16 * 2**20

_DEEP_KEY = re.compile(r"^(?:[^.=,#\n]*+\.){100}[^=\n]*+(?:=|(?<=\])$)", re.MULTILINE)

_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, most_bytes: int) -> bytes:
    with open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > most_bytes
        raw = b"" if too_large else file.read(most_bytes + 1)
    if too_large or len(raw) > most_bytes:
        raise ValueError(f"{path}: the file is larger than the limit of {most_bytes >> 20} MiB.")
    return raw


def read_text(path: Path, most_bytes: int) -> str:
    """Decode UTF-8, or UTF-16 or UTF-32 with or without a mark, and make every line end in LF."""
    return decoded(path, read_bytes(path, most_bytes))


def encoding_of(raw: bytes) -> str:
    """By its byte-order mark, or else by where its first character has a zero byte."""
    plain = "utf-8" if raw[:2].count(0) != 1 else "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return next((name for mark, name in _MARKS if raw.startswith(mark)), plain)


def decoded(path: Path, raw: bytes) -> str:
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: this is not Unicode text. Save it as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MOST_TOML_BYTES)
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
    """A hard link is made only if its name is free, even on NFS."""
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

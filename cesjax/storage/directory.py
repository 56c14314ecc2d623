"""A run directory. docs/files.md describes the format."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from cesjax.storage.descriptions import same
from cesjax.storage.files import read_arrays, write_arrays, write_atomically

FORMAT = 1

Arrays = dict[str, np.ndarray]

_WORDS = {"names": "the parameters' names", "prior": "the prior", "key": "the random key"}


class RunDirectory:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system lets go of the lock if this process dies."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.path / ".lock").acquire(blocking=False)
        except Timeout:
            raise ValueError(f"{self.path} is in use by another process.") from None
        with lock:
            yield

    def settings(self) -> dict[str, Any]:
        path = self.path / "cesjax.json"
        if not path.is_file():
            raise ValueError(f"{self.path} is not a cesjax directory: it has no cesjax.json.")
        try:
            settings = json.loads(path.read_bytes())
            version = settings.pop("format")
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise ValueError(f"{path} is damaged. Restore it from a copy.") from None
        if version != FORMAT:
            raise ValueError(
                f"{path} has format {version}; this cesjax reads {FORMAT}. Upgrade it."
            )
        return settings

    def claim(self, settings: dict[str, Any]) -> None:
        """Start the directory with these settings, or insist that it has them."""
        if (self.path / "cesjax.json").exists():
            self.require(settings)
        elif any(self.path.glob("iteration_*")) or (self.path / "runs").exists():
            raise ValueError(f"{self.path} holds runs but no cesjax.json. Use another directory.")
        else:
            text = json.dumps({"format": FORMAT} | settings, allow_nan=False)
            write_atomically(self.path / "cesjax.json", text.encode())

    def require(self, settings: dict[str, Any]) -> None:
        stored = self.settings()
        changed = [
            _WORDS.get(k, k) for k, value in settings.items() if not same(stored.get(k), value)
        ]
        if changed:
            raise ValueError(
                f"{self.path} holds runs of another problem: {' and '.join(changed)} changed. Undo "
                "that or use another directory; cesjax.from_runs can reuse the runs for other data."
            )

    def write(self, name: str, arrays: dict[str, Any], batch: int | None = None) -> None:
        write_arrays(self._file(name, batch), arrays)

    def read(self, name: str, batch: int | None = None) -> Arrays:
        """Empty if there is no such file."""
        path = self._file(name, batch)
        return read_arrays(path) if path.exists() else {}

    def _file(self, name: str, batch: int | None) -> Path:
        folder = self.path if batch is None else self.path / "runs" / f"{batch:03d}"
        return folder / f"{name}.npz"

"""A private, bounded folder of files that can always be made again. No fault in it is an error."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

MOST_BYTES = 256 * 2**20  # some five hundred kernels, or those of fifty problems
_CHECKSUM = hashlib.sha256().digest_size


def default_path() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or os.path.expanduser("~/.cache"), "cesjax")


class CacheFolder:
    """A folder whose files appear whole, by renaming, so that processes share it without a lock."""

    def __init__(self, path: Path, most_bytes: int = MOST_BYTES) -> None:
        self.path, self.most_bytes = path, most_bytes

    def usable(self) -> bool:
        """Make the folder, and say whether only this user can write there.

        What is read from it gets run.
        """
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = self.path.stat()
        except OSError:
            return False
        return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)

    def read(self, name: str) -> bytes | None:
        path = self._file(name)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        checksum, content = stored[:_CHECKSUM], stored[_CHECKSUM:]
        return content if checksum == _checksum(name, content) else None

    def write(self, name: str, content: bytes) -> None:
        with contextlib.suppress(OSError):
            descriptor, partial = tempfile.mkstemp(".kernel", dir=self.path)
            with open(descriptor, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(partial, self._file(name))
        self._drop_least_used()

    def _file(self, name: str) -> Path:
        return self.path / f"{name}.kernel"

    def _drop_least_used(self) -> None:
        found, total = [], 0
        for path in self.path.glob("*.kernel"):
            with contextlib.suppress(OSError):  # another process may have dropped it
                status = path.stat()
                found.append((status.st_mtime, status.st_size, path))
        for _, size, path in sorted(found, reverse=True):
            if (total := total + size) > self.most_bytes:
                with contextlib.suppress(OSError):
                    path.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()

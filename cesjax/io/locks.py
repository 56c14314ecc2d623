"""Keeping a second process out of a directory, on file systems with locks and without."""

import contextlib
import errno
import os
import platform
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL}  # from NFS and Lustre
_RENEWAL_SECONDS = 10
_LEASE_SECONDS = 120  # well above the time for which NFS caches a file's attributes


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Hold the directory's lock.

    If this process dies it is let go at once, or when its lease ends.
    """
    directory.mkdir(parents=True, exist_ok=True)
    if not _has_locks(directory):
        with _leased(directory):
            yield
        return
    try:
        lock = FileLock(directory / ".lock").acquire(blocking=False)
    except Timeout:
        raise ValueError(f"{directory} is in use by another process.") from None
    with lock:
        yield


def _has_locks(directory: Path) -> bool:
    if os.name != "posix":
        return True
    import fcntl

    with open(directory / ".probe", "a+") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True


@contextlib.contextmanager
def _leased(directory: Path) -> Iterator[None]:
    lease, done = directory / ".lease", threading.Event()
    with contextlib.suppress(FileNotFoundError):
        if _has_lapsed(lease):
            lease.unlink()
    try:
        with open(lease, "x") as file:
            print(os.getpid(), platform.node(), file=file)
    except FileExistsError:
        raise ValueError(
            f"{directory} is in use by another process. If that has died, wait two minutes: this "
            "file system has no locks, so only its silence can show it."
        ) from None

    def renew() -> None:
        while not done.wait(_RENEWAL_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(lease)

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        lease.unlink(missing_ok=True)


def _has_lapsed(lease: Path) -> bool:
    process, _, host = lease.read_text().strip().partition(" ")
    if host == platform.node() and process.isdigit():
        try:
            os.kill(int(process), 0)
        except ProcessLookupError:
            return True
        except PermissionError:  # it lives, as another user's
            pass
    return time.time() - lease.stat().st_mtime > _LEASE_SECONDS

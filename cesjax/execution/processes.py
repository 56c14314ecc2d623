"""Running one program in a folder so that it can always be stopped, children and all."""

import contextlib
import os
import platform
import signal
import subprocess
from pathlib import Path

_MARKER = ".running"


def execute(command: list[str], folder: Path, timeout: float | None) -> int | None:
    """The exit status, or None if time ran out. Raises InterruptedError after `evict`."""
    import fcntl  # not on Windows, where the rest of the package still works

    with (
        open(folder / _MARKER, "w") as marker,
        open(folder / "stdout.log", "ab") as out,
        open(folder / "stderr.log", "ab") as err,
    ):
        # The program inherits this lock, so it is held exactly as long as the program lives.
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
        process = subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            start_new_session=True,
            pass_fds=[marker.fileno()],
        )
        try:
            print(process.pid, platform.node(), file=marker, flush=True)
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            if process.poll() is None:
                _kill_group(process.pid)
                process.wait()
    try:
        (folder / _MARKER).unlink()
    except FileNotFoundError:
        raise InterruptedError("it was interrupted") from None
    return status


def evict(folder: Path) -> None:
    """Kill a program still running in `folder` on this host, perhaps one that lost its parent."""
    import fcntl

    with contextlib.suppress(FileNotFoundError), open(folder / _MARKER) as marker:
        (folder / _MARKER).unlink()
        group, _, host = marker.read().strip().partition(" ")
        with contextlib.suppress(OSError):
            try:
                fcntl.flock(marker, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                if host == platform.node() and group.isdigit():
                    _kill_group(int(group))


def _kill_group(group: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(group, signal.SIGKILL)

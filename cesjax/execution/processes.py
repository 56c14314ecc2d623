"""Running one program in a folder so that it can always be stopped, children and all."""

import contextlib
import itertools
import os
import platform
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from cesjax.storage.members import STARTING_OR_COPYING

_MARKER = ".running"
_WATCH_SECONDS = 0.5  # between looks at the marker, which may be on a network file system

_STOPS: list[Callable[[], None]] = []


@contextlib.contextmanager
def before_termination(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` if SIGTERM or SIGHUP is about to end this process. A user's handlers stay."""

    def handler(number: int, frame: object) -> None:
        try:
            # A second signal would end the process between removing a marker and killing its group.
            for other in taken:
                signal.signal(other, signal.SIG_IGN)
            for each in _STOPS:
                each()
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    is_main = threading.current_thread() is threading.main_thread()
    signals = [signal.SIGTERM, signal.SIGHUP] if is_main and os.name == "posix" else []
    taken = [number for number in signals if signal.getsignal(number) == signal.SIG_DFL]
    _STOPS.append(stop)
    for number in taken:
        signal.signal(number, handler)
    try:
        yield
    finally:
        _STOPS.remove(stop)
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def execute(
    command: list[str], folder: Path, timeout: float | None, variables: dict[str, str]
) -> int | None:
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
        identity, start = os.fstat(marker.fileno()), time.monotonic()

        def require_marker() -> None:
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(identity, os.stat(folder / _MARKER)):
                    return
            raise InterruptedError("it was interrupted")

        with STARTING_OR_COPYING:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                pass_fds=[marker.fileno()],
            )
        try:
            print(process.pid, platform.node(), file=marker, flush=True)
            status, end = None, start + (timeout or float("inf"))
            while status is None and (left := end - time.monotonic()) > 0:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    status = process.wait(min(left, _WATCH_SECONDS))
                require_marker()
        finally:
            if process.poll() is None:
                _kill_group(process.pid)
                process.wait()
        (folder / _MARKER).unlink(missing_ok=True)
    return status


def evict(folder: Path) -> None:
    """Stop any program that is running in `folder`, on whichever host.

    One on this host is killed. One elsewhere is killed by its parent, which watches the marker. It
    may have lost its parent, so its folder is moved aside, where it can overwrite nothing.
    """
    import fcntl

    with contextlib.suppress(FileNotFoundError), open(folder / _MARKER) as marker:
        (folder / _MARKER).unlink()
        group, _, host = marker.read().strip().partition(" ")
        try:
            fcntl.flock(marker, fcntl.LOCK_SH | fcntl.LOCK_NB)
            gone = host == platform.node()  # another host's lock may not show here
        except BlockingIOError:
            if gone := host == platform.node() and group.isdigit():
                _kill_group(int(group))
        except OSError:
            gone = False
        if not gone:
            names = (folder.with_name(f"{folder.name}.stopped_{n}") for n in itertools.count(1))
            folder.rename(next(name for name in names if not name.exists()))


def _kill_group(group: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(group, signal.SIGKILL)

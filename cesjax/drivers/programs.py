"""Simulators that are programs: a folder for each member, files in, files out."""

import contextlib
import dataclasses
import itertools
import os
import platform
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from cesjax._base.arguments import check_count, positive_array
from cesjax._base.errors import Killed, Outage, SimulatorError, lacks_gpu_memory
from cesjax._base.tracing import PyTree
from cesjax.drivers.dispatch import ExternalSimulator
from cesjax.io.directory import inner_name, member_folder
from cesjax.io.members import STARTING_OR_COPYING, InputFolder, ParameterFiles
from cesjax.io.numbers import read_numbers
from cesjax.likelihoods.simulators import Place

_MARKER = ".running"
_WATCH_SECONDS = 0.5  # between looks at the marker, which may be on a network file system


StrPath = str | os.PathLike[str]

SEED_VARIABLE = "CESJAX_SEED"
_NEARLY_FULL = 65536  # free bytes
_NO_ROOM = re.compile("File too large|No space left on device|Disk quota exceeded")
_NOT_STARTED = 126, 127  # from a shell or the loader: a command or a library is missing
_SHELL_SIGNAL = 128  # a wrapper script reports its child's signal as this plus its number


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


def executable(
    command: Sequence[StrPath],
    executor: Any = None,
    *,
    output: str = "output.txt",
    template: StrPath | Sequence[StrPath] | Mapping[str, StrPath] | None = None,
    parameter_file: StrPath | None = None,
    inputs: StrPath | None = None,
    link: bool = False,
    folder: StrPath | None = None,
    clean: bool = False,
    timeout: float | None = None,
    retries: int = 0,
) -> ExternalSimulator:
    """A program that runs in each member's own folder, such as iteration_000/member_001.

    It finds `parameters.toml` there, and must write its numbers to `output`. What it prints is
    kept in `stdout.log` and `stderr.log`. The variable CESJAX_SEED holds a seed for this run alone.
    A program that a queue or a shutdown stops, by SIGTERM, is run again and is not counted.

    Args:
        command: the program and its arguments, which never pass through a shell. Give files
            among the arguments as absolute paths, unless they are among the `inputs`.
        executor: as for `external`. Threads are enough.
        output: the name of the file that the program writes.
        template: a file to copy into the folder, with each {{name}} and {{seed}} filled in; or a
            list of them; or a dict from the name that each gets there to its file. {{k:10.4f}} has
            a format, and {{k:10}} fills ten columns with as many digits as fit.
        parameter_file: a prior file whose other tables and keys pass into `parameters.toml`.
        inputs: a folder whose files are copied into each member's.
        link: make symbolic links to the `inputs` instead. The program must not write to them.
        folder: where the members' folders go. By default they go in the `directory` of `run`,
            or else in a new temporary folder.
        clean: remove a member's folder once its output is read. Those of failed runs stay.
        timeout: seconds after which the program and its whole process group are killed.
        retries: further attempts after a run fails.

    Returns:
        A simulator to give to `Problem`.
    """
    if isinstance(command, str | os.PathLike) or not command:
        raise TypeError('command must be a list, such as ["./model", "--fast"].')
    words = located([os.fspath(word) for word in command])
    files = NumberFiles(ParameterFiles.read(parameter_file, template), inner_name(output))
    given = None if inputs is None else InputFolder.at(inputs, link)
    program = Program(words, files, given, folder, clean, timeout, retries)
    return ExternalSimulator(program, executor)


def located(command: list[str]) -> list[str]:
    """The command, with its program's absolute path."""
    if (found := shutil.which(command[0])) is None:
        raise ValueError(f"The program {command[0]!r} was not found, or is not executable.")
    return [os.path.abspath(found), *command[1:]]


class Files(Protocol):
    """How a program gets its parameters, and gives its outputs."""

    @property
    def outputs(self) -> Sequence[str]: ...

    def write(self, folder: Path, parameters: PyTree, seed: int) -> None: ...

    def read(self, folder: Path, place: Place) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class NumberFiles:
    parameter_files: ParameterFiles
    output: str

    @property
    def outputs(self) -> Sequence[str]:
        return [self.output]

    def write(self, folder: Path, parameters: PyTree, seed: int) -> None:
        self.parameter_files.write(folder, parameters, seed)

    def read(self, folder: Path, place: Place) -> np.ndarray:
        return read_numbers(folder / self.output, place.size, place.labels)


@dataclasses.dataclass
class Program:
    command: list[str]
    files: Files
    inputs: InputFolder | None = None
    folder: StrPath | None = None
    clean: bool = False
    timeout: float | None = None
    retries: int = 0

    def __post_init__(self) -> None:
        self.inputs = self.inputs and self.inputs.without(self.files.outputs)
        check_count("retries", self.retries, 0)
        if self.timeout is not None:
            positive_array("timeout", self.timeout)
        self.folder = self.folder and Path(self.folder).absolute()
        self._spare = Path(tempfile.gettempdir(), f"cesjax-{os.urandom(6).hex()}")

    def _folder(self, place: Place) -> Path:
        return member_folder(
            Path(self.folder or place.root or self._spare), place.batch, place.member
        )

    def prepare(self, folder: Path, parameters: PyTree, seed: int) -> None:
        """Put all that a run needs in its folder, and remove any output from before."""
        if self.inputs is not None:
            self.inputs.place(folder)
        self.files.write(folder, parameters, seed)
        for name in self.files.outputs:
            (folder / name).unlink(missing_ok=True)

    def stop(self, place: Place) -> None:
        evict(self._folder(place))

    def __call__(self, parameters: PyTree, place: Place) -> np.ndarray:
        for _ in range(self.retries):
            with contextlib.suppress(ChildProcessError, ValueError):
                return self._attempt(parameters, place)
        return self._attempt(parameters, place)

    def _attempt(self, parameters: PyTree, place: Place) -> np.ndarray:
        folder = self._folder(place)
        log = folder / "stderr.log"
        try:
            evict(folder)
            self.prepare(folder, parameters, place.seed)
            earlier = log.stat().st_size if log.exists() else 0  # what other attempts wrote
            status = execute(self.command, folder, self.timeout, {SEED_VARIABLE: str(place.seed)})
        except (OSError, ValueError) as error:
            raise SimulatorError(f"A run could not be made in {folder}: {error}") from error
        absent = [name for name in self.files.outputs if not (folder / name).is_file()]
        try:
            if status != 0 or absent:
                raise self._complaint(folder, status, absent, _tail(log, earlier))
            values = self.files.read(folder, place)
        except (ChildProcessError, ValueError):
            if shutil.disk_usage(folder).free < _NEARLY_FULL:
                raise SimulatorError(f"The disk that holds {folder} is full.") from None
            raise
        if self.clean and np.isfinite(values).any():
            shutil.rmtree(folder, ignore_errors=True)
        return values

    def _complaint(
        self, folder: Path, status: int | None, absent: list[str], said: str
    ) -> Exception:
        number = -status if status and status < 0 else (status or 0) - _SHELL_SIGNAL
        if number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
            return Outage(f"the program was stopped by {signal.Signals(number).name} in {folder}")
        if number == signal.SIGKILL:  # by a queue, or for the memory that these parameters need
            return Killed(f"the program was killed, perhaps for lack of memory, in {folder}")
        if number == signal.SIGXFSZ or (status and _NO_ROOM.search(said)):
            return SimulatorError(
                f"The program met a limit on the size of its files, or a full disk, in {folder}. "
                "That run is not counted. Make room, and call again."
            )
        if status in _NOT_STARTED:
            return SimulatorError(
                f"The program could not start a command in {folder}, so that run is not counted. "
                f"{said[-300:].strip()}"
            )
        if lacks_gpu_memory(said):
            return Outage(f"the program ran out of GPU memory in {folder}")
        endings = {
            None: f"passed its limit of {self.timeout} s",
            0: f"wrote no {', '.join(absent)}",
        }
        ending = endings.get(status, f"exited with status {status}")
        last_line = said[-300:].strip().rpartition("\n")[2]
        return ChildProcessError(f"the program {ending} in {folder}. {last_line}")


def _tail(log: Path, start: int) -> str:
    with open(log, "rb") as file:
        file.seek(max(log.stat().st_size - 2000, start))
        return file.read().decode(errors="replace")

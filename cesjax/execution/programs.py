"""Simulators that are programs: a folder for each member, files in, a file out."""

import contextlib
import dataclasses
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cesjax.execution.processes import evict, execute
from cesjax.problem.arrays import PyTree
from cesjax.problem.failures import SimulatorError
from cesjax.problem.simulators import External, Place
from cesjax.problem.validation import check_count, positive_array
from cesjax.storage.members import ParameterFiles, inner_name, member_folder
from cesjax.storage.numbers import read_numbers

StrPath = str | os.PathLike[str]


def executable(
    command: Sequence[StrPath],
    executor: Any = None,
    *,
    output: str = "output.txt",
    template: StrPath | None = None,
    parameter_file: StrPath | None = None,
    folder: StrPath | None = None,
    timeout: float | None = None,
    retries: int = 0,
) -> External:
    """A program that runs in each member's own folder, such as iteration_000/member_001.

    It finds `parameters.toml` there, and must write its numbers to `output`. What it prints is
    kept in `stdout.log` and `stderr.log`.

    Args:
        command: the program and its arguments, which never pass through a shell. Give files
            among the arguments as absolute paths.
        template: a file to copy into the folder, with each {{name}} replaced by its value.
        parameter_file: a prior file whose other tables and keys pass into `parameters.toml`.
        folder: where the members' folders go. By default they go in the `directory` of `run`,
            or else in a new temporary folder.
        timeout: seconds after which the program and its whole process group are killed.
        retries: further attempts after a run fails.
    """
    if isinstance(command, str | os.PathLike) or not command:
        raise TypeError('command must be a list, such as ["./model", "--fast"].')
    program, *arguments = (os.fspath(word) for word in command)
    found = shutil.which(program)
    if found is None:
        raise ValueError(f"The program {program!r} was not found, or is not executable.")
    check_count("retries", retries, 0)
    if timeout is not None:
        positive_array("timeout", timeout)
    files = ParameterFiles.read(parameter_file, template)
    spare = Path(tempfile.gettempdir(), f"cesjax-{os.urandom(6).hex()}")
    chosen = None if folder is None else Path(folder).absolute()
    full = [os.path.abspath(found), *arguments]
    return External(
        _Program(full, inner_name(output), files, chosen, spare, timeout, retries), executor
    )


@dataclasses.dataclass(frozen=True)
class _Program:
    command: list[str]
    output: str
    files: ParameterFiles
    folder: Path | None
    spare_folder: Path
    timeout: float | None
    retries: int

    def _folder(self, place: Place) -> Path:
        root = self.folder or place.root or self.spare_folder
        return member_folder(root, place.batch, place.member)

    def stop(self, place: Place) -> None:
        evict(self._folder(place))

    def __call__(self, parameters: PyTree, place: Place) -> np.ndarray:
        folder = self._folder(place)
        for _ in range(self.retries):
            with contextlib.suppress(ChildProcessError, ValueError):
                return self._attempt(parameters, folder)
        return self._attempt(parameters, folder)

    def _attempt(self, parameters: PyTree, folder: Path) -> np.ndarray:
        try:
            evict(folder)
            self.files.write(folder, parameters)
            (folder / self.output).unlink(missing_ok=True)  # never read an earlier attempt's
            status = execute(self.command, folder, self.timeout)
        except (OSError, ValueError) as error:
            raise SimulatorError(f"A run could not be made in {folder}: {error}") from error
        if status == 0 and (folder / self.output).exists():
            return read_numbers(folder / self.output)
        if shutil.disk_usage(folder).free < 65536:
            raise SimulatorError(f"The disk that holds {folder} is full.")
        endings = {None: f"passed its limit of {self.timeout} s", 0: f"wrote no {self.output}"}
        ending = endings.get(status, f"exited with status {status}")
        raise ChildProcessError(
            f"the program {ending} in {folder}. {_last_line(folder / 'stderr.log')}"
        )


def _last_line(log: Path) -> str:
    with open(log, "rb") as file:
        file.seek(max(log.stat().st_size - 300, 0))
        return file.read().decode(errors="replace").strip().rpartition("\n")[2]

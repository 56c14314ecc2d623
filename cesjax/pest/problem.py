"""Programs that are coupled by PEST's control, template and instruction files."""

import os
import re
import shlex
import shutil
from pathlib import Path
from typing import Any

from cesjax.execution.programs import Program
from cesjax.pest.control import read_control
from cesjax.pest.files import PestFiles
from cesjax.pest.priors import Given
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import External
from cesjax.storage.members import InputFolder

_SHELL_MARKS = "<>|&;`$*"
_SILENCING = re.compile(r"\s*(\b[12])?>\s*(nul|/dev/null|&1)(?=\s|$)", re.IGNORECASE)


def read_pest(
    path: str | os.PathLike[str],
    executor: Any = None,
    *,
    prior: Given | None = None,
    clean: bool = False,
    timeout: float | None = None,
) -> Problem:
    """The problem that a PEST control file states.

    Each run gets a copy of the control file's folder. A prior is normal in the transformed value,
    about the initial one, and is cut off at the bounds, which are four standard deviations apart
    unless `par_sigma_range` says otherwise. The noise sd is 1/weight, and an observation of weight
    zero is a forecast. Prior information, covariance files, ensembles and inequalities are read
    too, and a warning says what each became. docs/pest.md has the rules.

    Args:
        path: the control file, in the classic or the keyword form.
        prior: it replaces the prior of the parameters that it names. A key is a parameter, a tuple
            of them, or a group, whose adjustable parameters count in the file's order. A
            `GaussianField` or `MultivariateNormal` is the law of their transformed values, which
            are logarithms to base 10 if they are `log`, and is cut off at the bounds. Any other
            distribution is that of the values themselves, and a number fixes them.
        executor, clean, timeout: as for `executable`.

    Returns:
        A `Problem`, whose parameters and outputs have their names from the file, in lower case.
    """
    path = Path(path).absolute()
    control = read_control(path, prior)
    files = PestFiles.of(control)
    files.check(path, control.prior)
    command = _command(_SILENCING.sub("", control.command), path)
    unneeded = [made for _, made in control.templates]
    unneeded += [os.path.relpath(file, path.parent) for file in control.statistics]
    inputs = InputFolder.at(path.parent).without(unneeded)
    program = Program(command, files, inputs, clean=clean, timeout=timeout)
    y, noise, forecasts = control.data
    return Problem(External(program, executor), control.prior, y, **noise).featuring(forecasts)


def _command(line: str, path: Path) -> list[str]:
    """A program beside the control file comes before one on the PATH, as on Windows."""
    if marks := [mark for mark in _SHELL_MARKS if mark in line]:
        raise ValueError(
            f"{path}: the command {line!r} needs a shell for its {marks[0]!r}, and cesjax uses "
            "none. Put it in a script, and make that the command."
        )
    name, *arguments = shlex.split(line.replace("\\", "/"))
    beside = path.parent / name
    if not Path(name).is_absolute() and ".." not in Path(name).parts and beside.is_file():
        # Its copy is run, since a script may look for its files beside itself.
        return [f"./{name}", *arguments]
    found = shutil.which(beside) or shutil.which(name)
    # One that is not found here may be on a worker's PATH, and the first run says if it is not.
    return [os.path.abspath(found) if found else name, *arguments]

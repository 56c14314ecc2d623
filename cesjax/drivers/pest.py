"""Models that are coupled by PEST's files: read as a problem, and written back as ensembles."""

import os
import re
import shlex
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from cesjax._base.arguments import check_count
from cesjax._base.display import abridged
from cesjax._base.precision import in_float64
from cesjax._base.tracing import Array
from cesjax.adaptive.result import Result
from cesjax.drivers.dispatch import ExternalSimulator
from cesjax.drivers.programs import Program
from cesjax.io.members import InputFolder
from cesjax.io.pest_control import read_control
from cesjax.io.pest_files import PestFiles
from cesjax.io.pest_parameters import Options, read_parameters, ties
from cesjax.io.pest_priors import Given
from cesjax.io.pest_sections import ControlFile
from cesjax.io.tables import write_table
from cesjax.likelihoods.problem import Problem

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
            `GaussianField` or `MultivariateNormal` is the distribution of their transformed values,
            which are logarithms to base 10 if they are `log`, and is cut off at the bounds. Any
            other distribution is that of the values themselves, and a number fixes them.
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
    return Problem(ExternalSimulator(program, executor), control.prior, y, **noise).featuring(
        forecasts
    )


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


def write_ensembles(
    key: Array,
    result: Result,
    control: str | os.PathLike[str],
    prefix: str | os.PathLike[str],
    draws: int = 200,
) -> tuple[Path, Path]:
    """Write posterior draws to PREFIX.par.csv, and their `forecast` to PREFIX.obs.csv.

    A realisation has the same row in both. The fixed and the tied parameters have columns too.

    Args:
        key: a JAX random key.
        result: of a problem from `read_pest`.
        control: its control file.
        prefix: the path of the two files, without their endings.
        draws: how many realisations.

    Returns:
        The paths of the two files.
    """
    check_count("draws", draws)
    rows = read_parameters(file := ControlFile(Path(control)), Options(file))
    values = in_float64(result.unknowns.physical_values)(result.spaced(draws))
    columns = dict(zip(result.unknowns.labels, np.asarray(values).T))
    columns |= {name: np.full(draws, value) for name, value in result.problem.prior.fixed.items()}
    if absent := [x for x in rows if x not in columns and rows[x].word("partrans") != "tied"]:
        raise ValueError(f"The result is not of {control}: it has no parameter {abridged(absent)}.")
    columns |= {name: ratio * columns[parent] for name, (parent, ratio) in ties(rows).items()}
    paths = Path(f"{os.fspath(prefix)}.par.csv"), Path(f"{os.fspath(prefix)}.obs.csv")
    for path, names, table in [
        (paths[0], list(rows), np.stack([columns[name] for name in rows], axis=1)),
        (paths[1], result.problem.names, result.forecast(key, draws)),
    ]:
        lines = ([i, *row.tolist()] for i, row in enumerate(table))
        write_table(path, ["real_name", *names], lines)
    return paths

"""A result as ensembles, which pyEMU and PEST++ read."""

import os
from pathlib import Path

import numpy as np
from jax import Array

from cesjax.arguments.validation import check_count
from cesjax.formats.tables import write_table
from cesjax.pest.options import Options, listed
from cesjax.pest.parameters import read_parameters, ties
from cesjax.pest.sections import ControlFile
from cesjax.results.result import Result
from cesjax.tracing.precision import in_float64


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
        raise ValueError(f"The result is not of {control}: it has no parameter {listed(absent)}.")
    columns |= {name: ratio * columns[parent] for name, (parent, ratio) in ties(rows).items()}
    paths = Path(f"{os.fspath(prefix)}.par.csv"), Path(f"{os.fspath(prefix)}.obs.csv")
    for path, names, table in [
        (paths[0], list(rows), np.stack([columns[name] for name in rows], axis=1)),
        (paths[1], result.problem.names, result.forecast(key, draws)),
    ]:
        lines = ([i, *row.tolist()] for i, row in enumerate(table))
        write_table(path, ["real_name", *names], lines)
    return paths

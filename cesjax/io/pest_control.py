"""What a PEST control file means. What would change the posterior is honoured or refused."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

from cesjax.io.directory import inner_name
from cesjax.io.pest_data import GREATER, LESS, Data, data_of
from cesjax.io.pest_parameters import Options, read_parameters, ties
from cesjax.io.pest_priors import Given, prior_of
from cesjax.io.pest_sections import ControlFile, Record, group_of


class Control(NamedTuple):
    prior: dict[str, Any]  # of the adjustable parameters, and the fixed ones' values
    tied: dict[str, tuple[str, float]]  # the parent, and the ratio to it
    scales: dict[str, tuple[float, float]]  # the program gets scale × value + offset
    data: Data
    command: str
    templates: list[tuple[Path, str]]  # each with the file that it makes
    instructions: list[tuple[Path, str]]  # each with the file that it reads
    separators: str
    zeros: bool  # whether they pad the numbers in templates
    exponents: bool  # whether those numbers may have any
    statistics: list[Path]  # the matrices and ensembles, which no run needs


def read_control(path: Path, given: Given | None = None) -> Control:
    """Read a control file.

    A warning says what became of all that is no plain parameter or datum.
    """
    file = ControlFile(path)
    options = Options(file)
    _refuse_unsupported(file, options)
    rows = read_parameters(file, options)
    covariances = {
        group: options.beside(name, f"the covariance of {group}", "remove it to use the weights")
        for group, name in file.group_files().items()
    }

    def pairs(records: list[Record]) -> list[tuple[Path, str]]:
        return [
            (path.parent / x.file_name("pest_file"), inner_name(x.file_name("model_file")))
            for x in records
        ]

    templates, instructions = file.model_files()
    control = Control(
        prior=prior_of(file, options, rows, {} if given is None else given, covariances),
        tied=ties(rows),
        scales={x.name: (x.number("scale", 1.0), x.number("offset", 0.0)) for x in rows.values()},
        data=data_of(file, options, covariances),
        command=file.commands[0],
        templates=pairs(templates),
        instructions=pairs(instructions),
        separators=options.get("additional_ins_delimiters"),
        zeros=bool(options.on("fill_tpl_zeros")),
        exponents=not options.on("tpl_force_decimal"),
        statistics=options.files,
    )
    if summary := options.summary():
        warnings.warn(summary, stacklevel=3)
    return control


def _refuse_unsupported(file: ControlFile, options: Options) -> None:
    groups = dict.fromkeys(group_of(x) for x in file.equations() if x.number("weight") > 0)
    is_known = file.mode in ("estimation", "prediction") or file.mode.startswith("regul")
    found = [f"the mode {file.mode!r}"] * (not is_known)
    found += [f"{len(file.commands)} command lines"] * (len(file.commands) != 1)
    found += [f"the option {name}" for name in options.refused]
    bounding = [name for name in groups if LESS.match(name) or GREATER.match(name)]
    found += [f"the inequalities between parameters in {name}" for name in bounding]
    if found:
        raise ValueError(f"{file.path}: cesjax does not support {', '.join(found)}.")

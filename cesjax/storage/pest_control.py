"""What a PEST control file means. What would change the posterior is honoured or refused."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cesjax.priors.constrained import Constrained
from cesjax.priors.distributions import TruncatedNormal
from cesjax.storage.cells import parse_number
from cesjax.storage.folders import inner_name
from cesjax.storage.pest_sections import ControlFile, Record

_SIGMA_RANGE = "4"  # PEST++'s default: the bounds are this many standard deviations apart
_HONOURED = ("par_sigma_range", "additional_ins_delimiters", "fill_tpl_zeros", "tpl_force_decimal")
# Options of PEST++ that state another prior, other data or another noise, unless they are off.
_REFUSED = re.compile(
    r"(ies_|da_)?((par|parameter|obs|observation|weights?)_?(cov(ariance)?|en(semble)?|csv)"
    r"(_filename)?|phi_factors?_file|tie_by_groups?|drop_conflicts|no_noise|\w+_cycle_table)"
)
_OFF = ("", "false", "f", "no", "0")
_INEQUALITIES = re.compile(r"l_|less|g_|greater")
_OTHER_LAWS = ("standard_deviation", "lower_bound", "upper_bound", "less_than", "greater_than")


class Control(NamedTuple):
    prior: dict[str, Any]  # of the adjustable parameters, and the fixed ones' values
    tied: dict[str, tuple[str, float]]  # the parent, and the ratio to it
    scales: dict[str, tuple[float, float]]  # the program gets scale × value + offset
    observations: dict[str, float]  # NaN where there is no value, or the weight is zero
    noise_sd: np.ndarray
    command: str
    templates: list[tuple[Path, str]]  # each with the file that it makes
    instructions: list[tuple[Path, str]]  # each with the file that it reads
    separators: str
    zeros: bool  # whether they pad the numbers in templates
    exponents: bool  # whether those numbers may have any
    sources: list[Path]  # the control file and its tables


def read_control(path: Path) -> Control:
    file = ControlFile(path)
    options = file.options
    parameters, observations = file.parameters(_OTHER_LAWS[:1]), file.observations(_OTHER_LAWS)
    _refuse_unsupported(file, parameters, observations)
    spread = parse_number(options.get("par_sigma_range", _SIGMA_RANGE), False)
    if spread is None or not 0 < spread < np.inf:
        raise ValueError(f"{path}: par_sigma_range must be a positive number.")
    # PEST's own variables, such as noptmax, have no underscore and are in every file.
    if others := sorted(x for x in options.keys() - _HONOURED if "_" in x or x == "forecasts"):
        warnings.warn(
            f"{path}: {', '.join(others)} steer PEST's own solvers, and have no effect on cesjax.",
            stacklevel=3,
        )

    def pairs(records: list[Record]) -> list[tuple[Path, str]]:
        return [
            (path.parent / x.file_name("pest_file"), inner_name(x.file_name("model_file")))
            for x in records
        ]

    tied = {name for name, row in parameters.items() if row.word("partrans") == "tied"}
    data = np.array(list(map(_datum, observations.values())))
    templates, instructions = file.model_files()
    return Control(
        prior={name: _prior(row, spread) for name, row in parameters.items() if name not in tied},
        tied={name: _tie(parameters[name], parameters) for name in sorted(tied)},
        scales={
            name: (row.number("scale", 1.0), row.number("offset", 0.0))
            for name, row in parameters.items()
        },
        observations=dict(zip(observations, data[:, 0])),
        noise_sd=data[:, 1],
        command=file.commands[0],
        templates=pairs(templates),
        instructions=pairs(instructions),
        separators=options.get("additional_ins_delimiters", ""),
        zeros=_is_on(options, "fill_tpl_zeros"),
        exponents=not _is_on(options, "tpl_force_decimal"),
        sources=file.sources,
    )


def _is_on(options: dict[str, str], name: str) -> bool:
    return options.get(name, "").strip().lower() not in _OFF


def _refuse_unsupported(
    file: ControlFile, parameters: dict[str, Record], observations: dict[str, Record]
) -> None:
    weighted = [row for row in observations.values() if row.numbers["weight"] > 0]
    groups = dict.fromkeys(row.cells.get("obgnme", "").lower() for row in weighted)
    options, rows = file.options, [*parameters.values(), *observations.values()]
    found = [f"the mode {file.mode!r}"] * (file.mode != "estimation")
    found += ["prior information"] * bool(file.lines("prior information"))
    found += [f"{len(file.commands)} command lines"] * (len(file.commands) != 1)
    found += [f"the option {x}" for x in options if _REFUSED.fullmatch(x) and _is_on(options, x)]
    found += [f"the inequality group {name}" for name in groups if _INEQUALITIES.match(name)]
    found += [f"the covariance file of {name}" for name in file.groups_with_files()]
    found += [f"the column {x}" for x in _OTHER_LAWS if any(row.has(x) for row in rows)]
    if found:
        raise ValueError(f"{file.path}: cesjax does not support {', '.join(found)}.")


def _datum(row: Record) -> tuple[float, float]:
    """The value and its sd. It is unobserved if its cell is empty, or its weight is zero."""
    if not row.has("obsval") or row.number("weight") == 0:
        return np.nan, 1.0
    if row.number("weight") < 0:
        raise row.error("needs a weight of zero or more")
    return row.number("obsval"), 1 / row.number("weight")


def _prior(row: Record, spread: float) -> Any:
    """Normal in the transformed value, about the initial one, and cut off at the bounds."""
    value, transformation = row.number("parval1"), row.word("partrans")
    if transformation == "fixed":
        return value
    if transformation not in ("log", "none"):
        raise row.error(f"has the transformation {transformation!r}, which is not supported")
    low, high = row.number("parlbnd"), row.number("parubnd")
    if not (low <= value <= high and low < high and (transformation == "none" or low > 0)):
        raise row.error(
            f"starts at {value:g} with bounds {low:g} and {high:g}. It must lie between "
            "them, and they must be positive if it is log-transformed"
        )
    if transformation == "none":
        return TruncatedNormal(value, (high - low) / spread, low, high)
    value, low, high = np.log([value, low, high])
    logarithm = TruncatedNormal(value, (high - low) / spread, low, high)
    return Constrained(logarithm, np.asarray(0.0), np.asarray(np.inf))


def _tie(row: Record, rows: dict[str, Record]) -> tuple[str, float]:
    parent = rows.get(name := row.cells.get("partied", "").lower())
    if parent is None or parent.word("partrans") == "tied" or parent.number("parval1") == 0:
        raise row.error("must be tied to a parameter that is neither tied nor zero")
    return name, row.number("parval1") / parent.number("parval1")

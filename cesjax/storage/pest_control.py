"""PEST's control files, read by pyEMU. What would change the posterior is honoured or refused."""

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cesjax._core.extras import optional
from cesjax.priors.constrained import Constrained
from cesjax.priors.distributions import TruncatedNormal
from cesjax.storage.files import MOST_TABLE_BYTES, decoded, encoding_of, read_bytes
from cesjax.storage.folders import inner_name

_SIGMA_RANGE = 4.0  # PEST++'s default: the bounds are this many standard deviations apart
_HONOURED = ("par_sigma_range", "additional_ins_delimiters")
# Options of PEST++ that state another prior or noise, or that change what a run gives.
_REFUSED = re.compile(
    r"cov|_en(semble)?$|phi_factor|reg_factor|reg_frac|tie_by_group|drop_conflicts|no_noise"
    r"|fill_tpl_zeros|tpl_force_decimal|^opt_|^mou_|^da_.*table"
)
_INEQUALITIES = re.compile(r"l_|less|g_|greater")
_OTHER_LAWS = ("standard_deviation", "lower_bound", "upper_bound", "less_than", "greater_than")


class Control(NamedTuple):
    prior: dict[str, Any]  # of the adjustable parameters, and the fixed ones' values
    tied: dict[str, tuple[str, float]]  # the parent, and the ratio to it
    scales: dict[str, tuple[float, float]]  # the program gets scale × value + offset
    observations: dict[str, float]  # NaN where the weight is zero
    noise_sd: np.ndarray
    command: str
    templates: list[tuple[Path, str]]  # each with the file that it makes
    instructions: list[tuple[Path, str]]  # each with the file that it reads
    separators: str


def read_control(path: Path) -> Control:
    pyemu, raw = optional("pyemu", "pest"), read_bytes(path, MOST_TABLE_BYTES)
    text = decoded(path, raw)
    if encoding_of(raw) != "utf-8":
        raise ValueError(f"{path}: save it as UTF-8 without a byte-order mark, as PEST wants it.")
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            pst = pyemu.Pst(str(path))
    except Exception as error:  # pyEMU raises plain Exception
        raise ValueError(f"{path} cannot be read as a PEST control file: {error}") from error
    try:
        return _control(pst, path, text)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _control(pst: Any, path: Path, text: str) -> Control:
    options = {str(name).strip().lower(): value for name, value in pst.pestpp_options.items()}
    _refuse_unsupported(pst, options, text)
    if others := sorted(options.keys() - _HONOURED):
        warnings.warn(
            f"{path}: {', '.join(others)} steer PEST's own solvers, and have no effect on cesjax.",
            stacklevel=4,
        )
    spread = float(options.get("par_sigma_range", _SIGMA_RANGE))
    parameters, observations = pst.parameter_data, pst.observation_data
    rows = {str(row.parnme).lower(): row for row in parameters.itertuples()}
    weights, values = (observations[name].to_numpy(float) for name in ("weight", "obsval"))
    if not (weights >= 0).all() or not np.isfinite(values[weights > 0]).all():
        raise ValueError("every observation needs a value, and a weight of zero or more.")

    def pairs(table: Any) -> list[tuple[Path, str]]:
        names = table[["pest_file", "model_file"]].astype(str).map(lambda x: x.replace("\\", "/"))
        return [(path.parent / ours, inner_name(theirs)) for ours, theirs in names.to_numpy()]

    return Control(
        prior={n: _prior(n, row, spread) for n, row in rows.items() if row.partrans != "tied"},
        tied={n: _tie(n, row, rows) for n, row in rows.items() if row.partrans == "tied"},
        scales={n: (_number(row.scale, 1), _number(row.offset, 0)) for n, row in rows.items()},
        observations=dict(
            zip(observations.obsnme.str.lower(), np.where(weights > 0, values, np.nan))
        ),
        noise_sd=1 / np.where(weights > 0, weights, 1),
        command=pst.model_command[0],
        templates=pairs(pst.model_input_data),
        instructions=pairs(pst.model_output_data),
        separators=str(options.get("additional_ins_delimiters", "")),
    )


def _refuse_unsupported(pst: Any, options: dict[str, Any], text: str) -> None:
    observations, mode = pst.observation_data, str(pst.control_data.pestmode).strip().lower()
    groups = observations.obgnme[observations.weight > 0].astype(str).str.lower().unique()
    found = [f"the mode {mode!r}"] * (mode != "estimation")
    found += ["prior information"] * (len(pst.prior_information) > 0)
    found += [f"{len(pst.model_command)} command lines"] * (len(pst.model_command) != 1)
    found += [f"the option {name}" for name in options if _REFUSED.search(name)]
    found += [f"the inequality group {name}" for name in groups if _INEQUALITIES.match(name)]
    found += [f"the covariance file of {name}" for name in _groups_with_files(text)]
    for table in (pst.parameter_data, observations):
        found += [f"the column {x}" for x in _OTHER_LAWS if x in table and table[x].notna().any()]
    if found:
        raise ValueError(f"cesjax does not support {', '.join(found)}.")


def _groups_with_files(text: str) -> list[str]:
    """pyEMU passes over the section in which a group can name a covariance matrix."""
    section = re.search(r"^\* *observation groups\s*$(.*?)^\*", text, re.I | re.M | re.S)
    lines = [line.partition("#")[0].split() for line in section[1].splitlines()] if section else []
    return [words[0] for words in lines if len(words) > 1]


def _number(value: Any, default: float) -> float:
    return default if np.isnan(float(value)) else float(value)


def _prior(name: str, row: Any, spread: float) -> Any:
    """Normal in the transformed value, about the initial one, and cut off at the bounds."""
    value, low, high = float(row.parval1), float(row.parlbnd), float(row.parubnd)
    if row.partrans == "fixed":
        return value
    if row.partrans not in ("log", "none"):
        raise ValueError(f"cesjax does not support the transformation {row.partrans!r} of {name}.")
    if not (low <= value <= high and low < high and (row.partrans == "none" or low > 0)):
        raise ValueError(
            f"{name} starts at {value:g} with bounds {low:g} and {high:g}. It must lie between "
            "them, and they must be positive if it is log-transformed."
        )
    if row.partrans == "none":
        return TruncatedNormal(value, (high - low) / spread, low, high)
    value, low, high = np.log([value, low, high])
    logarithm = TruncatedNormal(value, (high - low) / spread, low, high)
    return Constrained(logarithm, np.asarray(0.0), np.asarray(np.inf))


def _tie(name: str, row: Any, rows: dict[str, Any]) -> tuple[str, float]:
    parent = str(getattr(row, "partied", "")).lower()
    if parent not in rows or rows[parent].partrans == "tied" or float(rows[parent].parval1) == 0:
        raise ValueError(f"{name} must be tied to a parameter that is neither tied nor zero.")
    return parent, float(row.parval1) / float(rows[parent].parval1)

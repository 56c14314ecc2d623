"""The data, the problem, the simulator and the key that a problem file states."""

import concurrent.futures
import contextlib
import dataclasses
import inspect
import math
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cesjax import likelihoods
from cesjax._base.arguments import check_count, real_array
from cesjax._base.axes import Labels, headed, indexed, places
from cesjax._base.devices import on_cpu
from cesjax._base.errors import SimulatorError
from cesjax._base.labels import Labelled
from cesjax.cli.config import Config
from cesjax.drivers.dispatch import ExternalSimulator
from cesjax.drivers.pest import read_pest
from cesjax.drivers.programs import NumberFiles, Program, located
from cesjax.io.files import read_toml
from cesjax.io.members import InputFolder, ParameterFiles
from cesjax.io.numbers import read_sheet
from cesjax.io.priors import Call, parse, read_prior
from cesjax.likelihoods.likelihood import ObservationModel
from cesjax.likelihoods.problem import Problem
from cesjax.priors import distributions
from cesjax.priors.constrained import constrained_gaussian

_LAWS: dict[str, Any] = {"constrained_gaussian": constrained_gaussian} | {
    name: getattr(distributions, name)
    for name in ("Normal", "LogNormal", "Uniform", "TruncatedNormal", "HalfCauchy", "Gamma")
}
_KINDS = [name for name in likelihoods.__all__ if name not in ("Custom", "Joint")]


def data_of(config: Config) -> tuple[Any, Labels]:
    """y, in the order of the `outputs` if those are listed, and its labels."""
    y, labels = config.tables["problem"]["y"], None
    listed = tuple(map(str, config.tables["problem"].get("outputs", [])))
    if isinstance(y, str):
        sheet = read_sheet(path := config.path.parent / y)
        if listed and len(listed) != sheet.values.size:  # a spreadsheet's empty cell, perhaps
            sheet = min(sheet, read_sheet(path, True), key=lambda x: x.values.size != len(listed))
        y, labels = sheet.values, sheet.labels
    if not listed:
        return y, labels
    config.output_names(np.atleast_1d(real_array("y", y)).shape[-1])
    order = places(str(config.tables["problem"]["y"]), labels, listed, "outputs")
    return np.asarray(y)[..., order], listed


@contextlib.contextmanager
def doubting_y(config: Config) -> Iterator[None]:
    """Add a hint about lines skipped in y's file to any error about the number of outputs."""
    try:
        yield
    except (ValueError, SimulatorError) as error:
        name = config.tables["problem"].get("y")
        if not isinstance(name, str) or not re.search("data have|more columns", str(error)):
            raise
        sheet, whole = (read_sheet(config.path.parent / name, x) for x in (False, True))
        blanks = " Its blank lines were skipped: write NaN for a value that was not observed."
        raise ValueError(
            f"{error}\n{name} has {sheet.values.size} values.{sheet.title}"
            + blanks * (whole.values.size != sheet.values.size)
        ) from None


def numbers_of(config: Config, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    sheet = read_sheet(config.path.parent / value)
    return sheet.values if sheet.labels is None else Labelled(sheet.values, sheet.labels)


def covariance_of(config: Config, value: Any, labels: Labels) -> Any:
    if not isinstance(value, str):
        return value
    sheet = read_sheet(config.path.parent / value)
    if (size := math.isqrt(sheet.values.size)) ** 2 != sheet.values.size:
        return sheet.values
    rows, columns = (headed(x) if len(x) == size else None for x in (sheet.rows, sheet.columns))
    matrix = sheet.values.reshape(size, size)[places(value, rows, columns, "its columns")]
    order = places(value, columns or rows, labels)
    return matrix[order][:, order]


def fixed_values(config: Config, problem: Problem) -> dict[str, float]:
    """The numbers that the problem fixes, under the names that a table would give them."""
    values = dict(problem.prior.fixed)
    if not config.is_pest:
        for name, table in read_toml(
            config.path.parent / config.tables["problem"]["prior"]
        ).items():
            if isinstance(table, dict) and "value" in table and name not in problem.prior.names:
                with contextlib.suppress(TypeError, ValueError):  # words, or a ragged list
                    values[name] = np.asarray(table["value"], float)
    return {
        label: float(x)
        for name, value in values.items()
        for label, x in zip(indexed(name, np.shape(value)), np.ravel(value))
    }


def key_of(config: Config) -> jax.Array:
    with on_cpu():  # a GPU is left to the simulator
        return jax.random.key(config.tables["run"].get("seed", 0) % 2**31)


def problem_of(config: Config, simulator: ExternalSimulator | None = None) -> Problem:
    """The problem that a file states. A PEST control file states its own simulator."""
    if config.is_pest:
        return read_pest(config.path, _executor(config))
    table, (y, labels) = config.tables["problem"], data_of(config)
    values = {"noise_sd": numbers_of(config, table["noise_sd"])} if "noise_sd" in table else {}
    if "noise_cov" in table:
        values["noise_cov"] = covariance_of(config, table["noise_cov"], labels)
    prior = read_prior(config.path.parent / table["prior"])
    try:
        if "unknown_noise_scale" in table:
            if values:
                raise ValueError("unknown_noise_scale takes the place of noise_sd and noise_cov.")
            values["noise_sd"] = distributions.HalfCauchy(table["unknown_noise_scale"])
        if config.likelihood is not None:
            values["likelihood"] = _likelihood(config)
        return Problem(simulator, prior, Labelled(y, labels), **values)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{config.path}: {error}") from None


def _likelihood(config: Config) -> ObservationModel | likelihoods.Synthetic:
    if isinstance(config.likelihood, dict):
        return _error_model(config, config.likelihood)
    parts = [dict(part) for part in config.likelihood or []]
    if not all(isinstance(part.get("outputs"), list) for part in parts):
        raise ValueError("each [[likelihood]] needs outputs, a list of names or of indices from 0.")
    names = [str(name) for name in config.tables["problem"].get("outputs", [])]
    places = [[names.index(x) if x in names else x for x in part.pop("outputs")] for part in parts]
    return likelihoods.Joint(zip(places, (_error_model(config, part) for part in parts)))


def _error_model(config: Config, table: dict[str, Any]) -> ObservationModel:
    arguments = dict(table)
    if (kind := arguments.pop("kind", None)) not in _KINDS:
        raise ValueError(f"[likelihood] needs a kind among {_KINDS}. Custom needs Python.")
    model = getattr(likelihoods, kind)
    try:
        inspect.signature(model).bind(**arguments)
    except TypeError as error:
        raise ValueError(f"[likelihood] of kind {kind}: {error}.") from None
    return model(**{name: _argument(config, name, value) for name, value in arguments.items()})


def _argument(config: Config, name: str, value: Any) -> Any:
    """A number, a list, a file of numbers, or a distribution such as "Gamma(1, 0.2)"."""
    if not (isinstance(value, str) and value.rstrip().endswith(")")):
        return numbers_of(config, value)
    call = parse(value)
    if not isinstance(call, Call) or call.name not in _LAWS:
        raise ValueError(f"the prior of {name} must be one of {list(_LAWS)}.")
    return _LAWS[call.name](*call.arguments, **call.keywords)


def _executor(config: Config) -> concurrent.futures.Executor | None:
    check_count("workers", workers := config.tables["simulator"].get("workers", 1))
    return concurrent.futures.ThreadPoolExecutor(workers) if workers > 1 else None


def program_of(config: Config) -> Program:
    """The file's program. Its command may be empty, or be found only where the jobs run."""
    table, here = config.tables["simulator"], config.path.parent.absolute()
    if not all(isinstance(word, str) for word in table.get("command", [])):
        raise ValueError(f"{config.path}: [simulator] needs command, a list of strings.")
    # The program runs in the member's folder, so "./model" has to be made absolute.
    command = [
        str(here / x) if x.startswith(("./", "../")) else x for x in table.get("command", [])
    ]
    files = ParameterFiles.read(config.file("problem", "prior"), config.templates)
    source = config.file("simulator", "inputs")
    return Program(
        command,
        NumberFiles(files, config.output),
        InputFolder.at(source, table.get("link", False)) if source else None,
        **{key: table[key] for key in table.keys() & {"clean", "timeout", "retries"}},
    )


def simulator_of(config: Config) -> ExternalSimulator:
    if not (program := program_of(config)).command:
        raise ValueError(f"{config.path}: [simulator] needs command, a list of strings.")
    return ExternalSimulator(
        dataclasses.replace(program, command=located(program.command)), _executor(config)
    )

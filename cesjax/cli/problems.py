"""The problem, the simulator and the key that a problem file states."""

import concurrent.futures
import dataclasses
import inspect
from typing import Any

import jax

from cesjax import likelihoods
from cesjax.arguments.labels import Labelled
from cesjax.arguments.validation import check_count
from cesjax.cli.config import Config
from cesjax.cli.data import covariance_of, data_of, numbers_of
from cesjax.execution.programs import NumberFiles, Program, located
from cesjax.formats.expressions import Call, parse
from cesjax.formats.priors import read_prior
from cesjax.likelihoods.model import ErrorModel
from cesjax.pest.problem import read_pest
from cesjax.priors import distributions as laws
from cesjax.priors.constrained import constrained_gaussian
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import External
from cesjax.storage.members import InputFolder, ParameterFiles
from cesjax.tracing.placement import on_cpu

_LAWS: dict[str, Any] = {"constrained_gaussian": constrained_gaussian} | {
    name: getattr(laws, name)
    for name in ("Normal", "LogNormal", "Uniform", "TruncatedNormal", "HalfCauchy", "Gamma")
}
_KINDS = [name for name in likelihoods.__all__ if name not in ("Custom", "Joint")]


def key_of(config: Config) -> jax.Array:
    with on_cpu():  # a GPU is left to the simulator
        return jax.random.key(config.tables["run"].get("seed", 0) % 2**31)


def problem_of(config: Config, simulator: External | None = None) -> Problem:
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
            values["noise_sd"] = laws.HalfCauchy(table["unknown_noise_scale"])
        if config.likelihood is not None:
            values["likelihood"] = _likelihood(config)
        return Problem(simulator, prior, Labelled(y, labels), **values)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{config.path}: {error}") from None


def _likelihood(config: Config) -> ErrorModel | likelihoods.Synthetic:
    if isinstance(config.likelihood, dict):
        return _error_model(config, config.likelihood)
    parts = [dict(part) for part in config.likelihood or []]
    if not all(isinstance(part.get("outputs"), list) for part in parts):
        raise ValueError("each [[likelihood]] needs outputs, a list of names or of indices from 0.")
    names = [str(name) for name in config.tables["problem"].get("outputs", [])]
    places = [[names.index(x) if x in names else x for x in part.pop("outputs")] for part in parts]
    return likelihoods.Joint(zip(places, (_error_model(config, part) for part in parts)))


def _error_model(config: Config, table: dict[str, Any]) -> ErrorModel:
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


def simulator_of(config: Config) -> External:
    if not (program := program_of(config)).command:
        raise ValueError(f"{config.path}: [simulator] needs command, a list of strings.")
    return External(
        dataclasses.replace(program, command=located(program.command)), _executor(config)
    )

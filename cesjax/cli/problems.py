"""The problem, the simulator and the key that a problem file states."""

import concurrent.futures
import inspect
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cesjax import likelihoods
from cesjax._core.arrays import on_cpu
from cesjax._core.labels import Labelled
from cesjax._core.validation import check_count
from cesjax.cli.config import Config
from cesjax.execution.pest import read_pest
from cesjax.execution.programs import executable
from cesjax.likelihoods.model import ErrorModel
from cesjax.priors import distributions as laws
from cesjax.priors.constrained import constrained_gaussian
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import External
from cesjax.storage.expressions import Call, parse
from cesjax.storage.numbers import read_numbers
from cesjax.storage.priors import read_prior

_LAWS: dict[str, Any] = {"constrained_gaussian": constrained_gaussian} | {
    name: getattr(laws, name)
    for name in ("Normal", "LogNormal", "Uniform", "TruncatedNormal", "HalfCauchy", "Gamma")
}
_KINDS = [name for name in likelihoods.__all__ if name not in ("Custom", "Joint")]


def key_of(config: Config) -> jax.Array:
    with on_cpu():  # a GPU is left to the simulator
        return jax.random.key(config.tables["run"].get("seed", 0) % 2**31)


def problem_of(config: Config, with_simulator: bool = False) -> Problem:
    if config.is_pest:
        return read_pest(config.path, _executor(config))
    table, values = config.tables["problem"], {}
    for key in table.keys() & {"y", "noise_sd", "noise_cov"}:
        values[key] = _numbers(config, table[key])
    size = np.size(values["y"])
    if isinstance(table.get("noise_cov"), str) and values["noise_cov"].size == size**2:
        values["noise_cov"] = values["noise_cov"].reshape(size, size)
    prior = read_prior(config.path.parent / table["prior"])
    simulator = _simulator(config) if with_simulator else None
    try:
        if "unknown_noise_scale" in table:
            if values.keys() != {"y"}:
                raise ValueError("unknown_noise_scale takes the place of noise_sd and noise_cov.")
            values["noise_sd"] = laws.HalfCauchy(table["unknown_noise_scale"])
        if config.likelihood is not None:
            values["likelihood"] = _likelihood(config)
        if names := config.output_names(np.atleast_1d(values["y"]).shape[-1]):
            values["y"] = Labelled(values["y"], tuple(names))
        return Problem(simulator, prior, **values)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{config.path}: {error}") from None


def _numbers(config: Config, value: Any) -> Any:
    return read_numbers(config.path.parent / value) if isinstance(value, str) else value


def _likelihood(config: Config) -> ErrorModel:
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
        return _numbers(config, value)
    call = parse(value)
    if not isinstance(call, Call) or call.name not in _LAWS:
        raise ValueError(f"the prior of {name} must be one of {list(_LAWS)}.")
    return _LAWS[call.name](*call.arguments, **call.keywords)


def _executor(config: Config) -> concurrent.futures.Executor | None:
    check_count("workers", workers := config.tables["simulator"].get("workers", 1))
    return concurrent.futures.ThreadPoolExecutor(workers) if workers > 1 else None


def _simulator(config: Config) -> External:
    table = config.tables["simulator"]
    words = table.get("command")
    if not words or not all(isinstance(word, str) for word in words):
        raise ValueError(f"{config.path}: [simulator] needs command, a list of strings.")
    # The program runs in the member's folder, so "./model" has to be made absolute.
    here = Path(config.path).parent.absolute()
    command = [str(here / word) if word.startswith(("./", "../")) else word for word in words]
    return executable(
        command,
        _executor(config),
        output=config.output,
        template=config.templates,
        parameter_file=config.file("problem", "prior"),
        inputs=config.file("simulator", "inputs"),
        **{key: table[key] for key in table.keys() & {"link", "clean", "timeout", "retries"}},
    )

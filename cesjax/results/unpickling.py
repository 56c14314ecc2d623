"""The results in a pickle of any version, from its records."""

import contextlib
from typing import Any

import numpy as np

from cesjax.priors.prior import Prior
from cesjax.problem.problem import Problem
from cesjax.results import population, saved
from cesjax.results.result import Result
from cesjax.results.reweighting import Reweighted
from cesjax.rounds.faults import Check, Fault
from cesjax.rounds.history import History, Memory
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs
from cesjax.storage.descriptions import describe, rebuild, rebuild_prior
from cesjax.storage.directory import differences, without_placeholders
from cesjax.storage.pickles import Record, described_prior, described_problem
from cesjax.storage.recipes import method_of, recipe_of_call

_DRAWS = "latent", "rhat", "ess", "acceptance_rate", "log_evidence"
_OPTIONAL = "fitted", "residuals", "log_likelihood", "outputs_sd", "scatter"


def restored(value: Any, problem: Problem | None) -> Any:
    """A result, a posterior or runs; or any list, tuple or dict of them."""
    if not isinstance(value, Record):
        if type(value) is dict:
            return {key: restored(x, problem) for key, x in value.items()}
        is_list = type(value) in (list, tuple)
        return type(value)(restored(x, problem) for x in value) if is_list else value
    name = value.name if value.module.partition(".")[0] == "cesjax" else None
    if name == "result_from_data" and "population" in value.arguments[0]:
        if problem is not None:
            raise ValueError("The result of a population is loaded without a problem.")
        return population.from_data(restored(value.arguments[0], None))
    if name == "result_from_data":
        return saved.from_data(data := value.arguments[0], _problem(data["problem"], problem))
    if name == "Result":
        return _result(value, _problem(described_problem(value["problem"]), problem))
    if name == "Runs":
        return _runs(value, problem.prior if problem else _prior(value["prior"]))
    if name in ("Posterior", "Reweighted"):
        unknowns = problem.unknowns if problem else _prior(value["unknowns"])
        draws: dict[str, Any] = {x: value[x] for x in _DRAWS}
        if name == "Posterior":
            return Posterior(unknowns, **draws, misfit=value.get("misfit", "constant"))
        draws |= {x: value[x] for x in ("weights", "pareto_k")}
        runs, check = restored(value["runs"], problem), _check(value["check"])
        return Reweighted(unknowns, **draws, runs=runs, check=check)
    raise ValueError(
        f"This pickle holds a {value.module}.{value.name}. cesjax.load opens results, posteriors "
        "and runs, alone or in lists, tuples and dicts of arrays, numbers and text."
    )


def _prior(prior: Record) -> Prior:
    return Prior(rebuild_prior(described_prior(prior)))


def _problem(description: dict[str, Any], given: Problem | None) -> Problem:
    """The stored problem; or the `given` one, as far as it can be shown to be the same."""
    if given is None:
        return rebuild(without_placeholders(description))
    new, stored = describe(given), None
    with contextlib.suppress(ValueError):  # it holds code of the user's own
        stored = describe(rebuild(description))
    y = np.asarray(description["y"], float)
    is_same = np.array_equal(y, given.y, equal_nan=True)
    if changed := differences(stored, new) if stored else ["y"] * (not is_same):
        raise ValueError(f"This is a result of another problem: {' and '.join(changed)} changed.")
    return given


def _runs(runs: Record, prior: Prior) -> Runs:
    columns = "latent", "outputs", "batch", "failed", "errors"
    return Runs(prior, **{x: runs[x] for x in columns}, seeds=runs.get("seeds"))


def _check(check: Record) -> Check:
    faults = tuple(Fault(*fault.arguments) for fault in check["faults"])
    return Check(faults, check.get("intervals_hold", False))


def _result(old: Record, problem: Problem) -> Result:
    history, memory = old["history"], Memory()
    for each in filter(lambda x: x or isinstance(x, Record), history["memories"]):
        # Version 0.1.0 kept its arrays, and 0.2.0 had two more fields in front.
        memory = (
            Memory(*each.arguments[2:5]) if isinstance(each, Record) else Memory.from_arrays(each)
        )
    runs, methods = _runs(history["runs"], problem.prior), old["methods"]
    recipe = old.get("emulator_recipe") or recipe_of_call(
        methods.get("emulator", "GaussianProcess()")
    )
    arrays: dict[str, Any] = {name: old.get(name) for name in (*_DRAWS, *_OPTIONAL)}
    _, role, original, *_ = history["plan"].arguments
    return Result(
        problem.unknowns,
        problem=problem.observing(runs.outputs),
        check=_check(old["check"]),
        noisy=old["noisy"],
        methods=methods,
        history=History(runs, role, original, memory),
        regressor=method_of(recipe),
        **arrays,
    )

"""Opening a stored result: that of a run directory, or a pickle."""

import contextlib
import os
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from cesjax._base.precision import in_float64
from cesjax.adaptive import population, saved
from cesjax.adaptive.log import History, Memory
from cesjax.adaptive.population import PopulationResult
from cesjax.adaptive.result import Result
from cesjax.adaptive.reweighting import Reweighted
from cesjax.adaptive.verdict import Check, Fault, warn_if_failed
from cesjax.drivers.population import RESULT
from cesjax.drivers.run_log import RunLog
from cesjax.io.descriptions import describe, method_of, rebuild, rebuild_prior, recipe_of_call
from cesjax.io.directory import RunDirectory, differences, without_placeholders
from cesjax.io.pickles import Record, described_prior, described_problem, read_pickle
from cesjax.likelihoods.problem import Problem
from cesjax.priors.prior import Prior
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs

_DRAWS = "latent", "rhat", "ess", "acceptance_rate", "log_evidence"
_OPTIONAL = "fitted", "residuals", "log_likelihood", "outputs_sd"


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
        intrinsic_variance=old.get("scatter"),
        **arrays,
    )


@in_float64
def load(directory: str | os.PathLike[str], problem: Problem | None = None) -> Result:
    """The latest result in a directory of `run` or `Campaign`, or the one in a pickle.

    It needs no simulator. The emulator is fitted to the runs again when it is first used. A pickle
    may be of any version, and is read without running any code that it names.

    Args:
        directory: as it was given to `run`; or the file of a pickle.
        problem: give it to attach a simulator, or if the problem holds a class of your own.

    Returns:
        The `Result`. If its check failed, there is also a `CheckWarning`. A pickled list,
        tuple or dict of results comes back as such.
    """
    if files := [x for x in (Path(directory), Path(directory, RESULT)) if x.is_file()]:
        result = _unpickled(files[0], problem)
    else:
        result = _latest(RunDirectory(directory), problem)
    if isinstance(result, Result | PopulationResult):
        warn_if_failed(result.check)
    return result


def _unpickled(path: Path, problem: Problem | None) -> Any:
    try:
        records = read_pickle(path.read_bytes())
    except (pickle.UnpicklingError, EOFError, ValueError, TypeError, LookupError, AttributeError):
        raise ValueError(f"{path} is neither a cesjax directory nor a whole pickle.") from None
    return restored(records, problem)


def _latest(store: RunDirectory, problem: Problem | None) -> Result:
    if problem is None:
        problem = rebuild(store.settings())
    else:
        store.require(describe(problem))
    arrays = store.read("result")
    count = arrays.get("runs", float("inf"))
    run_log = RunLog.read(problem, store, float(count))
    if not arrays:
        raise ValueError(
            f"{store.path} holds {run_log.spent} runs but no result yet. Repeat the call that "
            "started it, and it will go on from there."
        )
    if len(run_log.history.runs) < count:
        raise ValueError(f"{store.path} has lost some of its {count} runs. Restore it from a copy.")
    return saved.from_arrays(arrays, problem, run_log.history)

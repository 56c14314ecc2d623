"""A result as plain data: the arrays of result.npz, and what a pickle holds. See docs/files.md."""

import dataclasses
from typing import Any

import numpy as np

from cesjax.adaptive.log import History, Memory
from cesjax.adaptive.result import Result
from cesjax.adaptive.verdict import Check, Fault, Kind
from cesjax.emulators import Regressor
from cesjax.io.descriptions import describe, method_of, rebuild, recipe_of, recipe_of_call
from cesjax.io.directory import FORMAT
from cesjax.likelihoods.problem import Problem
from cesjax.stages.runs import Runs

_RUNS = "latent", "outputs", "batch", "failed", "errors", "seeds"

# Results that were stored without their faults' kinds began their reasons with these words.
_OPENINGS: dict[str, Kind] = {
    "The emulator is not yet accurate near": "other_mode",
    "The emulator is not yet accurate: it has not": "untested",
    "The emulator is not yet accurate: its uncertainty": "emulator_uncertainty",
    "The emulator is not yet accurate: in ": "roughness",
    "No parameters were found": "misfit",
    "The simulator fails": "failures",
    "The chains": "mixing",
    "The budget": "budget",
    "": "emulator_error",
}


def as_arrays(result: Result) -> dict[str, Any]:
    flatten, faults = result.unknowns.flatten, result.check.faults
    return {
        "latent": result.latent,
        "rhat": flatten(result.rhat),
        "ess": flatten(result.ess),
        "acceptance_rate": result.acceptance_rate,
        "log_evidence": np.nan if result.log_evidence is None else result.log_evidence,
        "reasons": np.array(result.check.reasons, str),
        "fault_kinds": np.array([fault.kind for fault in faults], str),
        "fault_figures": np.array([(fault.value, fault.limit) for fault in faults], float),
        "grade": np.str_(result.check.grade),
        "noisy": result.noisy,
        "scatter": result.intrinsic_variance,
        "fitted": result.fitted,
        "residuals": result.residuals,
        "log_likelihood": result.log_likelihood,
        "runs": result.n_runs,
        "emulator": np.str_(recipe_of(result.regressor)),
        "methods": np.array(list(result.methods.items()), str).reshape(-1, 2),
    }


def as_data(result: Result) -> dict[str, Any]:
    history, runs, arrays = result.history, result.runs, as_arrays(result)
    is_ours = method_of(str(arrays["emulator"])) is not None
    return {
        "format": FORMAT,
        "problem": describe(result.problem),
        "result": {name: np.asarray(x) for name, x in arrays.items() if x is not None},
        "runs": {name: getattr(runs, name) for name in _RUNS},
        "role": history.role,
        "twin": history.original,
        "surrogate": history.memory.as_arrays(),
        "outputs_sd": result.outputs_sd,
        "emulator": None if is_ours else result.regressor,
    }


def from_data(data: dict[str, Any], problem: Problem | None = None) -> Result:
    if data["format"] > FORMAT:
        raise ValueError(f"This result has format {data['format']}, so it needs a later cesjax.")
    problem = problem or rebuild(data["problem"])
    runs, memory = Runs(problem.prior, **data["runs"]), Memory.from_arrays(data["surrogate"])
    result = from_arrays(data["result"], problem, History(runs, data["role"], data["twin"], memory))
    regressor = data["emulator"] if isinstance(data["emulator"], Regressor) else result.regressor
    return dataclasses.replace(result, regressor=regressor, outputs_sd=data["outputs_sd"])


def _methods(saved: dict[str, np.ndarray]) -> dict[str, str]:
    """The names that are printed."""
    return dict(np.asarray(saved.get("methods", [])).tolist())


def _regressor(saved: dict[str, np.ndarray]) -> Regressor | None:
    """The oldest results name none, and had the Gaussian process."""
    if "emulator" in saved:
        return method_of(str(saved["emulator"]))
    return method_of(recipe_of_call(_methods(saved).get("emulator", "GaussianProcess()")))


def from_arrays(saved: dict[str, np.ndarray], problem: Problem, history: History) -> Result:
    unknowns = problem.unknowns
    return Result(
        unknowns=unknowns,
        latent=saved["latent"],
        rhat=unknowns.unflatten(saved["rhat"]),
        ess=unknowns.unflatten(saved["ess"]),
        acceptance_rate=float(saved["acceptance_rate"]),
        log_evidence=None if np.isnan(saved["log_evidence"]) else float(saved["log_evidence"]),
        problem=problem.observing(history.runs.outputs),
        check=_check(saved),
        noisy=bool(saved["noisy"]),
        methods=_methods(saved),
        fitted=saved.get("fitted"),
        residuals=saved.get("residuals"),
        history=history,
        regressor=_regressor(saved),
        log_likelihood=saved.get("log_likelihood"),
        intrinsic_variance=saved.get("scatter"),
    )


def _check(saved: dict[str, np.ndarray]) -> Check:
    reasons = saved["reasons"].tolist()
    if "fault_kinds" in saved:
        kinds, figures = saved["fault_kinds"].tolist(), saved["fault_figures"].tolist()
    else:
        kinds = [next(k for start, k in _OPENINGS.items() if x.startswith(start)) for x in reasons]
        figures = [(np.nan, np.nan)] * len(reasons)
    rows = zip(kinds, figures, reasons)
    faults = tuple(Fault(kind, value, limit, text) for kind, (value, limit), text in rows)
    return Check(faults, str(saved.get("grade")) == "cautious")

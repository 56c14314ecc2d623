"""A result as the arrays of result.npz. docs/files.md describes them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cesjax.checks.faults import Check, Fault, Kind
from cesjax.emulators import Emulator
from cesjax.history.history import History
from cesjax.problem.problem import Problem
from cesjax.results.result import Result
from cesjax.storage.recipes import recipe_of_call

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
        "scatter": result.scatter,
        "fitted": result.fitted,
        "residuals": result.residuals,
        "log_likelihood": result.log_likelihood,
        "runs": result.n_runs,
        "emulator": np.str_(result.emulator_recipe),
        "methods": np.array(list(result.methods.items()), str).reshape(-1, 2),
    }


def stored_methods(saved: dict[str, np.ndarray]) -> dict[str, str]:
    """The names that are printed."""
    return dict(np.asarray(saved.get("methods", [])).tolist())


def stored_recipe(saved: dict[str, np.ndarray]) -> str | None:
    """The recipe of the emulator's method; None if the result is too old to name one."""
    if "emulator" in saved:
        return str(saved["emulator"])
    call = stored_methods(saved).get("emulator")
    return call and recipe_of_call(call)


def from_arrays(
    saved: dict[str, np.ndarray], problem: Problem, history: History, refit: Callable[[], Emulator]
) -> Result:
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
        methods=stored_methods(saved),
        fitted=saved.get("fitted"),
        residuals=saved.get("residuals"),
        history=history,
        emulator_source=refit,
        emulator_recipe=stored_recipe(saved),
        log_likelihood=saved.get("log_likelihood"),
        scatter=saved.get("scatter"),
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

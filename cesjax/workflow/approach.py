"""Ensemble Kalman steps, which bring the runs towards the data while the emulator is lost."""

import numpy as np
from jax import Array

from cesjax.kalman import EKI
from cesjax.problem.problem import Problem
from cesjax.workflow.calibration import kalman_step
from cesjax.workflow.history import History, Plan, Role
from cesjax.workflow.methods import batch_unit, can_temper
from cesjax.workflow.misfit import best_first, best_inflation, excess_misfit, fit_margin
from cesjax.workflow.runs import Runs

_MOST_STEPS = 20


def kalman_points(key: Array, problem: Problem, history: History) -> tuple[np.ndarray, float]:
    """Points to run, and the share of a batch that they deserve.

    With few unknowns, the best runs take one bold step. With many, the best runs are hardly better
    than the others, so a single ensemble takes cautious steps until it fits the data.
    """
    runs, size = history.runs, problem.prior.size
    if not can_temper(problem):
        lineage = runs[np.isin(history.plan.role, [Role.PRIOR, Role.KALMAN])]
        members = lineage[-batch_unit(problem) :]
        with np.errstate(invalid="ignore", over="ignore"):
            residuals = _residuals(problem, runs, members)
            chi_square = np.where(members.failed, np.inf, np.sum(residuals**2, axis=1))
        has_steps_left = len(lineage) < _MOST_STEPS * len(members)
        if has_steps_left and np.median(chi_square) > fit_margin(problem):
            # The oldest members come first, so a batch too small for all renews them in turn.
            return _stepped(key, problem, EKI(), members, residuals), 0.9
    best = best_first(problem, runs)[: 3 * size + 4]
    step = 3 * size / max(3 * size, np.median(excess_misfit(problem, best)))
    residuals = _residuals(problem, best, best) * np.sqrt(step)
    return _stepped(key, problem, EKI(step_size=1.0), best, residuals), 0.3


def _residuals(problem: Problem, runs: Runs, members: Runs) -> np.ndarray:
    """Those of `members`, at the noise level that the best of `runs` implies."""
    inflation = best_inflation(problem, runs.outputs[~runs.failed])[problem.data.groups]
    return problem.residuals(members.outputs) / np.sqrt(inflation)


def _stepped(
    key: Array, problem: Problem, method: EKI, members: Runs, residuals: np.ndarray
) -> np.ndarray:
    state, _ = kalman_step(method, key, method.init(members.latent), residuals)
    return Plan.blind(problem, np.asarray(state.ensemble), Role.KALMAN).latent

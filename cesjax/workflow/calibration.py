"""Calibrate: move an ensemble towards the posterior, keeping every run."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from cesjax.execution import runner_for
from cesjax.kalman import EKS, Calibrator, KalmanInfo, KalmanState
from cesjax.problem.arrays import PyTree, check_count, in_float64
from cesjax.problem.failures import SimulatorError
from cesjax.problem.problem import Problem
from cesjax.workflow.arguments import check_instance, checked_key
from cesjax.workflow.runs import Runs


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    runs: Runs
    ensemble: PyTree  # after the last update, in physical units; these members were not run
    step_sizes: np.ndarray


@in_float64
def calibrate(
    key: Array,
    problem: Problem,
    method: Calibrator = EKS(),
    *,
    members: int = 100,
    iterations: int = 30,
    progress: bool = False,
) -> Calibration:
    """Draw `members` from the prior; then run them all and update them, `iterations` times.

    Unknown noise levels are held at their prior medians.
    """
    key = checked_key(key, problem)
    check_instance("method", method, Calibrator)
    check_count("members", members, 2)
    check_count("iterations", iterations)
    simulate = runner_for(problem)
    start_key, *keys = jax.random.split(key, iterations + 1)
    state = method.init(jax.random.normal(start_key, (members, problem.prior.size)))
    runs, step_sizes = Runs.empty(problem), []
    for step_key in tqdm(keys, "calibrate", unit="iteration", disable=not progress):
        run_key, update_key = jax.random.split(step_key)
        latent = np.asarray(state.ensemble)
        outputs = simulate(run_key, latent)
        runs = runs.extended(problem, latent, outputs)
        require_survivors(runs)
        with np.errstate(invalid="ignore", over="ignore"):
            state, info = kalman_step(method, update_key, state, problem.residuals(outputs))
        step_sizes.append(float(info.step_size))
    ensemble = problem.prior.physical_rows(np.asarray(state.ensemble))
    return Calibration(runs, ensemble, np.array(step_sizes))


@eqx.filter_jit
def kalman_step(
    method: Calibrator, key: Array, state: KalmanState, residuals: Array
) -> tuple[KalmanState, KalmanInfo]:
    return method.step(key, state, residuals)


def require_survivors(runs: Runs) -> None:
    last = runs.last()
    if (~last.failed).sum() < 2:
        raise SimulatorError(
            f"{last.failed.sum()} of {len(last)} runs in batch {last.batch[0]} gave NaN, infinite "
            f"or absurdly large outputs, the first at {last[last.failed][0].parameters}. Check the "
            "simulator there, or narrow the prior. The runs are in this error's `runs`.",
            runs,
        )

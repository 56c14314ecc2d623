"""Calibrate: move an ensemble towards the posterior, keeping every run."""

import dataclasses

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from cesjax.execution import runner_for
from cesjax.kalman import EKS, Calibrator, KalmanInfo, KalmanState
from cesjax.problem.arrays import AnyArray, PyTree, in_float64
from cesjax.problem.compiling import quick_jit
from cesjax.problem.problem import Problem
from cesjax.problem.validation import check_count, check_instance
from cesjax.workflow.arguments import checked_key, generator
from cesjax.workflow.runs import Runs, require_survivors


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
    resume: Calibration | None = None,
    progress: bool = False,
) -> Calibration:
    """Draw `members` from the prior; then run them all and update them, `iterations` times.

    With `resume`, start from an earlier calibration's ensemble, perhaps by another method, and
    keep its runs. It ends early if the method has a `stop_time`. Unknown noise levels are held at
    their prior medians.
    """
    key = checked_key(key, problem)
    check_instance("method", method, Calibrator)
    check_count("members", members, 2)
    check_count("iterations", iterations)
    simulate = runner_for(problem)
    if resume is None:
        start = generator(key).standard_normal((members, problem.prior.size))
        runs, step_sizes = Runs.empty(problem), []
    else:
        check_instance("resume", resume, Calibration)
        start = problem.prior.latent_rows(resume.ensemble)
        runs, step_sizes = resume.runs, resume.step_sizes.tolist()
    state, rounds = method.init(start), range(len(step_sizes), len(step_sizes) + iterations)
    for iteration in tqdm(rounds, "calibrate", unit="iteration", disable=not progress):
        run_key, update_key = jax.random.split(jax.random.fold_in(key, iteration))
        latent = np.asarray(state.ensemble)
        outputs, errors = simulate.batch(run_key, latent, iteration)
        runs = runs.extended(problem, latent, outputs, errors)
        require_survivors(runs, len(latent))
        with np.errstate(invalid="ignore", over="ignore"):
            residuals = problem.observing(runs.outputs).residuals(outputs)
        state, info = kalman_step(method, update_key, state, residuals)
        step_sizes.append(float(info.step_size))
        if method.finished(state):
            break
    ensemble = problem.prior.physical_rows(np.asarray(method.estimate(state)))
    return Calibration(runs, ensemble, np.array(step_sizes))


@quick_jit(unoptimised_up_to=256)
def kalman_step(
    method: Calibrator, key: Array, state: KalmanState, residuals: AnyArray
) -> tuple[KalmanState, KalmanInfo]:
    return method.step(key, state, residuals)

"""A checked posterior from runs that are already made."""

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from cesjax.emulators import Regressor
from cesjax.problem.arrays import PyTree, in_float64
from cesjax.problem.problem import Problem
from cesjax.samplers import SMC, Sampler
from cesjax.workflow import evidence
from cesjax.workflow.arguments import checked_key, generator
from cesjax.workflow.check import stored_faults
from cesjax.workflow.history import History, Plan, Role
from cesjax.workflow.misfit import excess_misfit, fit_margin
from cesjax.workflow.result import Result, check_sampling, conclude, warn_if_failed
from cesjax.workflow.runs import Runs, require_survivors
from cesjax.workflow.survey import best_first, chosen_emulator, survey_runs

_MOST_RUNS = 1024


@in_float64
def from_runs(
    key: Array,
    problem: Problem,
    parameters: PyTree,
    outputs: ArrayLike,
    *,
    emulator: Regressor | None = None,
    sampler: Sampler = SMC(),
    effective_draws: int = 2000,
) -> Result:
    """Emulate, sample and check without running the simulator, which may be None.

    `parameters` has the prior's structure with a leading axis, and `outputs` is (runs, d). White
    noise that the emulator finds in the runs is taken to be the simulator's own.
    """
    survey_key, sample_key = jax.random.split(checked_key(key, problem))
    emulator = chosen_emulator(problem, emulator)
    check_sampling(sampler, effective_draws)
    runs = Runs.from_arrays(problem, parameters, outputs)
    require_survivors(runs, len(runs))
    problem = problem.observing(runs.outputs)
    survey = survey_runs(survey_key, problem, _training(survey_key, problem, runs), emulator, True)
    history = History(runs, Plan.blind(problem, runs.latent, Role.STORED))
    faults, noisy = stored_faults(problem, runs, survey), evidence.looks_noisy(survey)
    return warn_if_failed(
        conclude(sample_key, problem, history, survey, faults, noisy, sampler, effective_draws)
    )


def _training(key: Array, problem: Problem, runs: Runs) -> Runs:
    """The best runs. Among those that all fit well chance decides, lest we choose their noise."""
    runs = best_first(problem, runs)
    good = np.sum(excess_misfit(problem, runs) < fit_margin(problem))
    if good > _MOST_RUNS:
        return runs[np.sort(generator(key).choice(good, _MOST_RUNS, replace=False))]
    return runs[:_MOST_RUNS]

"""A checked posterior from runs that are already made."""

import jax
from jax import Array
from numpy.typing import ArrayLike

from cesjax.emulators import Regressor
from cesjax.problem.arrays import PyTree, in_float64
from cesjax.problem.problem import Problem
from cesjax.samplers import Sampler
from cesjax.workflow import evidence
from cesjax.workflow.arguments import checked_key
from cesjax.workflow.check import stored_faults, warn_if_failed
from cesjax.workflow.history import History, Plan, Role
from cesjax.workflow.result import Result, check_sampling, conclude
from cesjax.workflow.runs import Runs, require_survivors
from cesjax.workflow.survey import survey_runs
from cesjax.workflow.training import training_from_stored


@in_float64
def from_runs(
    key: Array,
    problem: Problem,
    parameters: PyTree,
    outputs: ArrayLike,
    *,
    emulator: Regressor | None = None,
    sampler: Sampler | None = None,
    effective_draws: int = 2000,
) -> Result:
    """Emulate, sample and check without running the simulator, which may be None.

    `parameters` has the prior's structure with a leading axis, and `outputs` is (runs, d). White
    noise that the emulator finds in the runs is taken to be the simulator's own.
    """
    survey_key, sample_key = jax.random.split(checked_key(key, problem))
    check_sampling(problem, sampler, effective_draws)
    runs = Runs.from_arrays(problem, parameters, outputs)
    require_survivors(runs, len(runs))
    problem = problem.observing(runs.outputs)
    training, method = training_from_stored(problem, runs, emulator)
    survey = survey_runs(survey_key, problem, training, method, noisy=True)
    history = History(runs, Plan.blind(problem, runs.latent, Role.STORED))
    faults, noisy = stored_faults(problem, runs, survey), evidence.looks_noisy(survey)
    result = conclude(sample_key, problem, history, survey, faults, noisy, sampler, effective_draws)
    warn_if_failed(result.check)
    return result
